// Loads the packages of the OpenTelemetry SDK when they are first needed, and explains a failure to load one.
import { createRequire } from "node:module";

// Loaded with `require`, so that `startTelemetry` is synchronous and still loads only what it uses.
const require = createRequire(import.meta.url);

interface Packages {
  "context-async-hooks": typeof import("@opentelemetry/context-async-hooks");
  core: typeof import("@opentelemetry/core");
  "propagator-b3": typeof import("@opentelemetry/propagator-b3");
  "propagator-jaeger": typeof import("@opentelemetry/propagator-jaeger");
  resources: typeof import("@opentelemetry/resources");
  "sdk-logs": typeof import("@opentelemetry/sdk-logs");
  "sdk-metrics": typeof import("@opentelemetry/sdk-metrics");
  "sdk-trace": typeof import("@opentelemetry/sdk-trace");
}

let fromSdkNode: NodeJS.Require | undefined;

/**
 * One of the packages that `sdk-node` is made of. Importing `sdk-node` itself loads every exporter there is, at
 * three times the cost; resolving from it gives parts of one SDK generation, whatever else is installed.
 * @internal
 */
export function sdkPackage<Name extends keyof Packages>(name: Name): Packages[Name];
/** @internal */
export function sdkPackage(name: `exporter-${string}`): Record<string, unknown>;
export function sdkPackage(name: string): unknown {
  try {
    fromSdkNode ??= createRequire(require.resolve("@opentelemetry/sdk-node"));
    return fromSdkNode(`@opentelemetry/${name}`);
  } catch (cause) {
    throw unusableSdk(`@opentelemetry/${name} failed to load`, cause);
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
