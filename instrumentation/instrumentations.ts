// Runs the instrumentations that a program gives to `startTelemetry`, such as those of HTTP or of a database client.
import { withoutVariables } from "./environment/variables.js";
import { sdkPackage } from "./packages.js";

/** An OpenTelemetry instrumentation, such as `new HttpInstrumentation()`. */
export interface Instrumentation {
  instrumentationName: string;
  enable(): void;
  disable(): void;
}

/** Those that were disabled here. The SDK enables only an instrumentation that was made with `enabled: false`. */
const disabled = new WeakSet<Instrumentation>();

/** Whether a value is an instrumentation. */
export function isInstrumentation(value: unknown): value is Instrumentation {
  const methods = ["enable", "disable", "getConfig", "setTracerProvider", "setMeterProvider"];
  return methods.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === "function");
}

/** Enables instrumentations and connects them to the global providers, until the function returned is called. */
export function startInstrumentations(instrumentations: Instrumentation[]): () => void {
  if (instrumentations.length === 0) return () => {};
  const { NodeSDK } = sdkPackage("sdk-node");
  // The providers are registered already, and the variables read. So this SDK gets nothing else to do.
  withoutVariables(/^OTEL_(?!INSTRUMENTATION_|SEMCONV_)/, () => {
    new NodeSDK({
      instrumentations: instrumentations as never[],
      autoDetectResources: false,
      // The SDK takes null for "none" here too, though its type does not say so.
      contextManager: null as never,
      textMapPropagator: null,
      spanProcessors: [],
      logRecordProcessors: [],
      metricReaders: [],
    }).start();
  });
  for (const each of instrumentations) if (disabled.delete(each)) each.enable();
  const running = [...instrumentations];
  return () => {
    for (const each of running.splice(0)) {
      each.disable();
      disabled.add(each);
    }
  };
}
