// Loads modules that are found at run time, such as a user's. Bundlers and Jest replace `require` and `import()` with
// their own, which know only the modules that they saw beforehand. These functions reach Node's.

/** Node's `require`, as a module at this place would have it. */
export function requireFrom(file: string | URL): NodeJS.Require {
  return process.getBuiltinModule("node:module").createRequire(file);
}

/** Node's `import()`. */
// biome-ignore lint/suspicious/noExplicitAny: as for `import()` itself, the caller knows what the module exports.
export function importUrl(url: string): Promise<any> {
  return import(/* webpackIgnore: true */ /* @vite-ignore */ url);
}
