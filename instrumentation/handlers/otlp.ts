import type { PushMetricExporter } from "@opentelemetry/sdk-metrics";
import { exitDeadline, within } from "../../src/telemetry/setup.js";
import { countVariable } from "../environment.js";
import { Batches, exportFailure, placeOf } from "../otlp/batches.js";
import type { OtlpDestination } from "../otlp/destinations.js";
import { Exporter } from "../otlp/exporter.js";
import { countLoss } from "../otlp/losses.js";
import { sdkPackage } from "../packages.js";
import type { Handler } from "./handler.js";

/** Exports one signal over OTLP. */
export function otlpHandler(destination: OtlpDestination): Handler {
  if (destination.signal === "metrics") return metricsHandler(destination);
  const batches = new Batches<unknown>(destination);
  return {
    place: placeOf(destination),
    batches,
    [destination.signal === "traces" ? "span" : "log"]: (item: unknown) => batches.add(item),
    flush: (last) => (last ? batches.drain() : batches.flush()),
    close: () => batches.exporter.close(),
  };
}

function metricsHandler(destination: OtlpDestination): Handler {
  const place = placeOf(destination);
  const exporter = new Exporter(destination);
  const official = exporter.sdk as unknown as PushMetricExporter;
  let closed = false;
  const counting: PushMetricExporter = {
    export: async (metrics, done) => {
      const failure = closed ? undefined : await exporter.export(metrics);
      if (failure !== undefined && !closed) countLoss(place, "metrics", 1, exportFailure(failure));
      done({ code: 0 });
    },
    selectAggregation: official.selectAggregation?.bind(official),
    selectAggregationTemporality: official.selectAggregationTemporality?.bind(official),
    forceFlush: async () => {},
    shutdown: async () => {},
  };
  let reader: { forceFlush(): Promise<void> } | undefined;
  const flush = () => within(exitDeadline(), reader?.forceFlush() ?? Promise.resolve());
  return {
    place,
    reader() {
      const exportIntervalMillis = countVariable("OTEL_METRIC_EXPORT_INTERVAL") ?? 60_000;
      const exportTimeoutMillis = Math.min(countVariable("OTEL_METRIC_EXPORT_TIMEOUT") ?? 30_000, exportIntervalMillis);
      const { PeriodicExportingMetricReader } = sdkPackage("sdk-metrics");
      reader = new PeriodicExportingMetricReader({ exporter: counting, exportIntervalMillis, exportTimeoutMillis });
      return reader;
    },
    flush: (last) => (last ? exporter.hurrying(flush) : flush()),
    close() {
      closed = true;
      exporter.close();
    },
  };
}
