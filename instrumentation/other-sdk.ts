// Detects an OpenTelemetry SDK that the application started itself. Lyceum then leaves the global providers to that
// one.
import { metrics } from "@opentelemetry/api";
import { otherLoggerProvider } from "../src/telemetry/logs/log.js";
import { isTracing, meter, tracerProvider } from "../src/telemetry/scope.js";
import type { TelemetrySignal } from "../src/telemetry/setup/settings.js";
import { OWN_PROVIDER } from "../src/telemetry/setup/setup.js";

/** Whether an SDK other than ours has registered the provider of a signal. */
export function otherSdkProvides(signal: TelemetrySignal): boolean {
  if (signal === "logs") return otherLoggerProvider() !== undefined;
  if (signal === "traces") return isTracing() && !(OWN_PROVIDER in tracerProvider());
  return meter() !== undefined && !(OWN_PROVIDER in metrics.getMeterProvider());
}
