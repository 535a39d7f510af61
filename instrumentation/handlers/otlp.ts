import { setTimeout as sleep } from "node:timers/promises";
import type { PushMetricExporter } from "@opentelemetry/sdk-metrics";
import { exitDeadline, waitAtMost } from "../../src/telemetry/setup/setup.js";
import { countVariable } from "../environment.js";
import { Batches, exportFailure, PAST_DEADLINE, placeOf } from "../otlp/batches.js";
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
  const detached: PushMetricExporter = {
    // The reader is answered at once, since it waits on a timer that would keep the process alive.
    export: (metrics, done) => {
      if (!closed) send(metrics);
      done({ code: 0 });
    },
    selectAggregation: official.selectAggregation?.bind(official),
    selectAggregationTemporality: official.selectAggregationTemporality?.bind(official),
    forceFlush: async () => {},
    shutdown: async () => {},
  };
  let reader: { forceFlush(): Promise<void> } | undefined;
  const collectAndSend = async () => {
    await reader?.forceFlush();
    await Promise.all(sending);
  };
  const flush = () => waitAtMost(exitDeadline(), collectAndSend());
  return {
    place,
    reader() {
      const exportIntervalMillis = countVariable("OTEL_METRIC_EXPORT_INTERVAL") ?? 60_000;
      const exportTimeoutMillis = Math.min(timeout, exportIntervalMillis);
      const { PeriodicExportingMetricReader } = sdkPackage("sdk-metrics");
      reader = new PeriodicExportingMetricReader({ exporter: detached, exportIntervalMillis, exportTimeoutMillis });
      return reader;
    },
    async flush(last) {
      if (!last) return flush();
      await exporter.hurrying(flush);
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
