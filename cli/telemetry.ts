// Telemetry for the commands that make or serve calls themselves.
import type { Telemetry } from "../instrumentation/index.js";
import { isTracing } from "../src/telemetry/scope.js";

/**
 * Starts telemetry for a command that serves, unless a preload has started an SDK.
 * It exports only where a variable says so: most machines have nothing at the default endpoint.
 */
export async function startOwnTelemetry(serviceName: string): Promise<Telemetry | undefined> {
  if (isTracing()) return undefined;
  const { env } = process;
  const { startTelemetry } = await import("../instrumentation/index.js");
  const exporting = Object.keys(env).some((name) => /^OTEL_EXPORTER_OTLP_(\w+_)?ENDPOINT$/.test(name) && env[name]);
  return startTelemetry({
    ...(!env.OTEL_SERVICE_NAME && { serviceName }),
    ...(!exporting && { endpoint: false }),
    ...(env.LYCEUM_LOG_CONSOLE === undefined && { console: true }),
  });
}
