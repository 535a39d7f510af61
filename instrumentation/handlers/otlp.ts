// The handlers for OTLP receivers. Spans and log records go through a queue, and metrics are read at intervals.
import { setTimeout as sleep } from "node:timers/promises";
import type { PushMetricExporter } from "@opentelemetry/sdk-metrics";
import { untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import { countVariable } from "../environment.js";
import type { OtlpDestination } from "../otlp/destinations.js";
import { destinationName, ExportQueue, exportFailure, PAST_DEADLINE } from "../otlp/export-queue.js";
import { OtlpExporter } from "../otlp/exporter.js";
import { countLoss } from "../otlp/losses.js";
import { sdkPackage } from "../packages.js";
import type { DestinationHandler } from "./handler.js";

/** Exports one signal over OTLP. */
export function otlpHandler(destination: OtlpDestination): DestinationHandler {
  if (destination.signal === "metrics") return metricsHandler(destination);
  const queue = new ExportQueue<unknown>(destination);
  return {
    place: destinationName(destination),
    queue,
    [destination.signal === "traces" ? "span" : "log"]: (item: unknown) => queue.add(item),
    flush: (last) => (last ? queue.drain() : queue.flush()),
    close: () => queue.exporter.close(),
  };
}

function metricsHandler(destination: OtlpDestination): DestinationHandler {
  const place = destinationName(destination);
  const exporter = new OtlpExporter(destination);
  const sdkExporter = exporter.sdk as unknown as PushMetricExporter;
  const timeout = countVariable("OTEL_METRIC_EXPORT_TIMEOUT") ?? 30_000;
  const sending = new Set<Promise<void>>();
  let closed = false;

  const send = (metrics: unknown) => {
    const timedOut = sleep(timeout, "the export timed out", { ref: false });
    const sent: Promise<void> = Promise.race([exporter.export(metrics), timedOut]).then((failure) => {
      if (sending.delete(sent) && failure !== undefined) countLoss(place, "metrics", 1, exportFailure(failure));
    });
    sending.add(sent);
  };
  const nonBlocking: PushMetricExporter = {
    // The reader is answered at once, since it waits on a timer that would keep the process alive.
    export: (metrics, done) => {
      if (!closed) send(metrics);
      done({ code: 0 });
    },
    selectAggregation: sdkExporter.selectAggregation?.bind(sdkExporter),
    selectAggregationTemporality: sdkExporter.selectAggregationTemporality?.bind(sdkExporter),
    forceFlush: async () => {},
    shutdown: async () => {},
  };
  let reader: { forceFlush(): Promise<void> } | undefined;
  const collectAndSend = async () => {
    await reader?.forceFlush();
    await Promise.all(sending);
  };
  const flush = () => untilExitDeadline(collectAndSend());
  return {
    place,
    reader() {
      const exportIntervalMillis = countVariable("OTEL_METRIC_EXPORT_INTERVAL") ?? 60_000;
      const exportTimeoutMillis = Math.min(timeout, exportIntervalMillis);
      const { PeriodicExportingMetricReader } = sdkPackage("sdk-metrics");
      reader = new PeriodicExportingMetricReader({ exporter: nonBlocking, exportIntervalMillis, exportTimeoutMillis });
      return reader;
    },
    async flush(last) {
      if (!last) return flush();
      await exporter.withoutRetryWaits(flush);
      if (sending.size === 0) return;
      countLoss(place, "metrics", sending.size, PAST_DEADLINE);
      sending.clear();
      exporter.abort();
    },
    close() {
      closed = true;
      exporter.close();
    },
  };
}
