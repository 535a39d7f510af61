// Loads the module that starts the telemetry SDK (instrumentation/sdk.ts), for an agent that brings a set-up to a
// thread, a process or a pool host. The library does not import it, or every bundle would hold the whole SDK.

/** "imports" in package.json binds this name. It is kept in a constant so that no compiler or bundler follows it. */
const SDK_MODULE = "#telemetry-sdk";

let load: () => Promise<unknown> = () => import(/* webpackIgnore: true */ /* @vite-ignore */ SDK_MODULE);

/** The module. It is the same in every thread and process, and no set-up can choose it. */
export function loadSdk(): Promise<unknown> {
  return load();
}

/** Lets an entry point that holds the module itself say so, since a bundle has no package.json to bind the name. */
export function provideSdk(loader: () => Promise<unknown>): void {
  load = loader;
}
