// The handlers for OTLP receivers. Each signal goes through a queue; metrics are put into theirs at intervals.
import type { MetricProducer, MetricReader, PushMetricExporter, ResourceMetrics } from "@opentelemetry/sdk-metrics";
import { untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import { choiceVariable, countVariable, timeoutVariable } from "../environment/variables.js";
import { destinationName, type OtlpDestination } from "../otlp/destinations.js";
import { ExportQueue, type QueueRules } from "../otlp/export-queue.js";
import { metricsSize, recordSize, spanSize } from "../otlp/item-size.js";
import { sdkPackage } from "../packages.js";
import type { DestinationHandler } from "./handler.js";

const DEFAULTS = { queue: 65_536, batch: 512, delay: 1000, timeout: 30_000, metricInterval: 60_000 };
const MAX_QUEUED_METRIC_EXPORTS = 256;
/** This many points of histograms take about as many bytes as a batch of spans may. */
const MAX_POINTS_PER_EXPORT = 1000;

/** Exports one signal over OTLP. */
export function otlpHandler(destination: OtlpDestination): DestinationHandler {
  if (destination.signal === "metrics") return metricsHandler(destination);
  if (destination.signal === "traces") {
    const spans = new ExportQueue(destination, batchRules("OTEL_BSP", spanSize));
    return { ...queueHandler(spans), span: (span) => spans.add(span) };
  }
  const records = new ExportQueue(destination, batchRules("OTEL_BLRP", recordSize));
  return { ...queueHandler(records), log: (record) => records.add(record) };
}

function queueHandler(queue: ExportQueue<unknown>) {
  return {
    place: destinationName(queue.exporter.destination),
    queue,
    flush: async (last: boolean) => void (await (last ? queue.drain() : queue.flush())),
    close: () => queue.exporter.abort(),
  };
}

function batchRules<Item>(prefix: string, sizeOf: (item: Item) => number): QueueRules<Item> {
  const queue = countVariable(`${prefix}_MAX_QUEUE_SIZE`) ?? DEFAULTS.queue;
  return {
    queue,
    batch: Math.min(queue, countVariable(`${prefix}_MAX_EXPORT_BATCH_SIZE`) ?? DEFAULTS.batch),
    delay: countVariable(`${prefix}_SCHEDULE_DELAY`, 0) ?? DEFAULTS.delay,
    timeout: timeoutVariable(`${prefix}_EXPORT_TIMEOUT`) ?? DEFAULTS.timeout,
    whenFull: `check the receiver, sample, or raise ${prefix}_MAX_QUEUE_SIZE`,
    sizeOf,
    requestOf: (items) => items,
  };
}

function metricsHandler(destination: OtlpDestination): DestinationHandler {
  const timeout = timeoutVariable("OTEL_METRIC_EXPORT_TIMEOUT") ?? DEFAULTS.timeout;
  const queue = new ExportQueue<ResourceMetrics>(destination, {
    queue: MAX_QUEUED_METRIC_EXPORTS,
    batch: 1,
    delay: 0,
    timeout,
    whenFull: "check the receiver, or raise OTEL_METRIC_EXPORT_INTERVAL",
    sizeOf: metricsSize,
    countOf: countDataPoints,
    requestOf: ([metrics]) => metrics,
  });
  const handler = queueHandler(queue);
  let state: "open" | "closed" = "open";
  const enqueuing: PushMetricExporter = {
    // The reader is answered at once, since it waits on a timer that would keep the process alive.
    export: (metrics, done) => {
      if (state === "open") queue.add(metrics);
      done({ code: 0 });
    },
    selectAggregationTemporality: temporalityFromEnvironment(),
    forceFlush: async () => {},
    shutdown: async () => {},
  };
  let reader: MetricReader | undefined;
  return {
    ...handler,
    reader(metricProducers: MetricProducer[]) {
      const exportIntervalMillis = countVariable("OTEL_METRIC_EXPORT_INTERVAL") ?? DEFAULTS.metricInterval;
      reader = new (sdkPackage("sdk-metrics").PeriodicExportingMetricReader)({
        exporter: enqueuing,
        exportIntervalMillis,
        exportTimeoutMillis: Math.min(timeout, exportIntervalMillis),
        maxExportBatchSize: MAX_POINTS_PER_EXPORT,
        metricProducers,
      });
      return reader;
    },
    async flush(last) {
      if (reader) await untilExitDeadline(reader.forceFlush());
      await handler.flush(last);
    },
    close() {
      state = "closed";
      handler.close();
    },
  };
}

function countDataPoints(exports: ResourceMetrics[]): number {
  const metrics = exports.flatMap(({ scopeMetrics }) => scopeMetrics.flatMap((scope) => scope.metrics));
  return metrics.reduce((count, { dataPoints }) => count + dataPoints.length, 0);
}

function temporalityFromEnvironment(): PushMetricExporter["selectAggregationTemporality"] {
  const name = "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE";
  const preference = choiceVariable(name, ["cumulative", "delta", "lowmemory"]) ?? "cumulative";
  // That is the reader's default.
  if (preference === "cumulative") return undefined;
  const { DeltaTemporalitySelector, LowMemoryTemporalitySelector } = sdkPackage("exporter-metrics-otlp-http");
  return preference === "delta" ? DeltaTemporalitySelector : LowMemoryTemporalitySelector;
}
