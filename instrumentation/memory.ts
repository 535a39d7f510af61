// `captureTelemetry`, which `lyceum/testing` exports. It keeps telemetry in memory for a test to read.
import type { Attributes } from "@opentelemetry/api";
import type { ReadableLogRecord } from "@opentelemetry/sdk-logs";
import type { MetricProducer, MetricReader } from "@opentelemetry/sdk-metrics";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import { isSdkDisabled } from "./environment/sdk-settings.js";
import type { DestinationHandler } from "./handlers/handler.js";
import { resolveOptions, type TelemetryOptions } from "./options.js";
import { otherSdkProvides } from "./other-sdk.js";
import { sdkPackage } from "./packages.js";
import { applySetup } from "./sdk.js";

/** A metric as the SDK collects it. The value of a point is a number, or for a histogram `{ count, sum, min, max }`. */
export interface CapturedMetric {
  descriptor: { name: string; unit: string; description: string };
  dataPoints: { attributes: Attributes; value: number | { count: number; sum?: number; min?: number; max?: number } }[];
}

/** The telemetry of this thread, kept in memory. It can still be read after `stop`. */
export interface CapturedTelemetry extends AsyncDisposable {
  /** The spans that have ended, in that order. */
  spans(): ReadableSpan[];
  logs(): ReadableLogRecord[];
  /** The totals since the start or the last reset. */
  metrics(): Promise<CapturedMetric[]>;
  /** Forgets everything so far. */
  reset(): void;
  stop(): Promise<void>;
}

/** What `captureTelemetry` takes. The level is `debug` unless given. */
export type CaptureTelemetryOptions = Pick<
  TelemetryOptions,
  "serviceName" | "servicePerAgentType" | "logLevel" | "logLevels" | "capture" | "spanEvents"
>;

/** Keeps this thread's spans, log records and metrics in memory, for a test to look at. It exports nothing. */
export function captureTelemetry(options: CaptureTelemetryOptions = {}): CapturedTelemetry {
  if (isSdkDisabled()) throw new Error("captureTelemetry can't capture while OTEL_SDK_DISABLED is true. Unset it.");
  if (otherSdkProvides("traces")) {
    throw new Error(
      "captureTelemetry can't capture beside another OpenTelemetry SDK. Leave that SDK out of this test.",
    );
  }
  const quiet = { endpoint: false, console: false, file: false, pool: false } as const;
  const { setup } = resolveOptions({ ...quiet, ...options, logLevel: options.logLevel ?? "debug" });
  let spans: ReadableSpan[] = [];
  let logs: ReadableLogRecord[] = [];
  let reader: MetricReader | undefined;
  let final: Promise<CapturedMetric[]> | undefined;

  const handler: DestinationHandler = {
    span: (span) => spans.push(span),
    log: (record) => logs.push(record),
    reader: (producers) => (reader = readerOnDemand(producers)),
  };
  const collect = async (): Promise<CapturedMetric[]> => {
    const collected = await reader?.collect();
    return collected?.resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics) ?? [];
  };
  const applied = applySetup(setup, undefined, [handler]);
  const stop = async () => {
    final ??= collect();
    await Promise.all([applied.close(), final]);
  };
  return {
    spans: () => [...spans],
    logs: () => [...logs],
    metrics: () => final ?? collect(),
    reset() {
      spans = [];
      logs = [];
      if (final) final = Promise.resolve([]);
      else applied.resetMetrics();
    },
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

function readerOnDemand(metricProducers: MetricProducer[]): MetricReader {
  class OnDemand extends sdkPackage("sdk-metrics").MetricReader {
    protected async onForceFlush() {}
    protected async onShutdown() {}
  }
  return new OnDemand({ metricProducers });
}
