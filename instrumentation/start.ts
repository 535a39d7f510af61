// `startTelemetry`, the one call with which a program turns telemetry on.
import { isSdkDisabled } from "./environment/sdk-settings.js";
import { warnOfUnsupportedVariables } from "./environment/unsupported-variables.js";
import { warnOnce } from "./environment/variables.js";
import { processorHandler } from "./handlers/processor.js";
import { startInstrumentations } from "./instrumentations.js";
import { resolveOptions, type TelemetryOptions } from "./options.js";
import { otherSdkProvides } from "./other-sdk.js";
import type { Dropped } from "./otlp/losses.js";
import { applySetup } from "./sdk.js";

/** Telemetry that is running. No method rejects, and none waits long for a backend that is away. */
export interface Telemetry extends AsyncDisposable {
  /** Sends what is waiting. */
  flush(): Promise<void>;
  /** Sends what is waiting and closes the handlers. It can be repeated. */
  shutdown(): Promise<void>;
  /** What this thread has lost since the start, to a full queue or a failing destination. */
  dropped(): Dropped;
}

/**
 * Starts the OpenTelemetry SDK with OTLP export of traces, logs and metrics, and with the log handlers asked for.
 * The set-up follows agents into threads, processes and pool hosts. A second call adds to the first.
 */
export function startTelemetry(options: TelemetryOptions = {}): Telemetry {
  const { setup, processors } = resolveOptions(options);
  const local = processors.map((processor) => processorHandler(processor));
  const sampler = typeof options.sampler === "object" ? options.sampler : undefined;
  const { flush, close, dropped } = applySetup(setup, undefined, local, sampler);
  if (isSdkDisabled()) return { flush, shutdown: close, dropped, [Symbol.asyncDispose]: close };
  // The application's own SDK may read any variable.
  if (!otherSdkProvides("traces")) warnOfUnsupportedVariables();
  else if (options.sampler !== undefined)
    warnOnce("Another OpenTelemetry SDK was started first, so its sampler decides.");
  const stopInstrumentations = startInstrumentations(options.instrumentations?.flat() ?? []);
  const shutdown = () => {
    stopInstrumentations();
    return close();
  };
  return { flush, shutdown, dropped, [Symbol.asyncDispose]: shutdown };
}
