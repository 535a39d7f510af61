// The package's entry points, and the fields of package.json that lead to them. `npm run api` writes those fields.

/** Each entry point's source file, without its extension. */
export const ENTRY_POINTS = {
  ".": "src/index",
  "./instrumentation": "instrumentation/index",
  "./register": "instrumentation/register",
  "./collector": "collector/index",
  "./a2a": "src/a2a/index",
  "./tools": "src/tools/index",
  "./mcp": "src/mcp/index",
  "./testing": "testing/index",
  "./worker": "worker/main",
};

/** `main`, `types` and `typesVersions` are for tools that don't read `exports`, such as tsc with `module: commonjs`. */
export function manifestFields() {
  const entries = Object.entries(ENTRY_POINTS);
  const targets = (folder, file) => ({ types: `./${folder}/${file}.d.ts`, default: `./${folder}/${file}.js` });
  const main = targets("dist/cjs", ENTRY_POINTS["."]);
  return {
    main: main.default,
    types: main.types,
    exports: Object.fromEntries([
      ...entries.map(([path, file]) => [path, { require: targets("dist/cjs", file), default: targets("dist", file) }]),
      ["./package.json", "./package.json"],
    ]),
    typesVersions: {
      "*": Object.fromEntries(
        entries.filter(([path]) => path !== ".").map(([path, file]) => [path.slice(2), [`./dist/cjs/${file}.d.ts`]]),
      ),
    },
  };
}
