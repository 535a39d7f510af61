// Loads the packages of the OpenTelemetry SDK when they are first needed, and explains a failure to load one.
import loaders from "./sdk-packages.cjs";

type Loaders = typeof loaders;

/**
 * One of the packages that the SDK is made of. `sdk-node` has them all, but it loads every exporter there is, which
 * takes three times as long.
 * @internal
 */
export function sdkPackage<Name extends keyof Loaders>(name: Name): ReturnType<Loaders[Name]> {
  try {
    return loaders[name]() as ReturnType<Loaders[Name]>;
  } catch (cause) {
    throw unusableSdk(`its package ${name} failed to load`, cause);
  }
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
