// Prints the milliseconds that a new process takes to import its arguments.
const begin = performance.now();
await Promise.all(process.argv.slice(2).map((specifier) => import(specifier)));
const ms = performance.now() - begin;
console.log(ms.toFixed(3));
