// Loads the packages of the OpenTelemetry SDK when they are first needed, and explains a failure to load one.
import { requireFrom } from "../src/packaging/native-loading.js";
import { ownDist, thisFile } from "../src/packaging/own-files.js";
import sdkPackages from "./sdk-packages.cjs";

type Loaders = typeof sdkPackages.loaders;

const loaded = new Map<string, unknown>();

/**
 * One of the packages that the SDK is made of. The parts are taken from the installed `sdk-node`, so that they belong
 * together even where a project overrides its version. Its index is not loaded for that: it loads every exporter there
 * is, which doubles the time to start. A bundle holds the parts themselves.
 * @internal
 */
export function sdkPackage<Name extends keyof Loaders>(name: Name): ReturnType<Loaders[Name]> {
  try {
    if (!loaded.has(name)) {
      const file = !sdkPackages.isBundled && ownDist() && partOfSdkNode(name, thisFile());
      loaded.set(name, file ? sdkPackages.loadFile(file) : sdkPackages.loaders[name]());
    }
    return loaded.get(name) as ReturnType<Loaders[Name]>;
  } catch (cause) {
    throw unusableSdk(`its package ${name} failed to load`, cause);
  }
}

/**
 * The file that `sdk-node`, as installed for the module `from`, has for a part. Undefined if it has no such part.
 * @internal
 */
export function partOfSdkNode(name: string, from: string): string | undefined {
  const load = requireFrom(from);
  const manifest = load.resolve("@opentelemetry/sdk-node/package.json");
  const isPart = `@opentelemetry/${name.split("/")[0]}` in load(manifest).dependencies;
  return isPart ? requireFrom(manifest).resolve(`@opentelemetry/${name}`) : undefined;
}

/** Explains an SDK that can't run here. */
export function unusableSdk(what: string, cause: unknown): Error {
  const reason = String(cause instanceof Error ? cause.message : cause).split("\n")[0];
  return new Error(
    `Lyceum can't start the OpenTelemetry SDK: ${what} (${reason}). SDK 2 needs @opentelemetry/api 1.9, and SDK 3 ` +
      'needs 1.10 and Node 22; "npm ls @opentelemetry/api" shows a mismatch. Update the OpenTelemetry packages ' +
      "together. If this service starts an SDK of its own, leave out startTelemetry: Lyceum reports through that one.",
    { cause },
  );
}
