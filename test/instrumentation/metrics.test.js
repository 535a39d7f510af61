import { metrics } from "@opentelemetry/api";
import { AggregationTemporality, MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import fc from "fast-check";
import { startTelemetry } from "lyceum/instrumentation";
import { captureTelemetry } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { CountedHistograms } from "../../dist/instrumentation/metrics/counted-histograms.js";
import { startHere } from "./fixtures/in-process.js";
import { startSink } from "./fixtures/sink.js";

const to = (sink) => ({ endpoint: sink.url, protocol: "http/json" });

/** The value of a metric in each export that had it. */
function exported(sink, name) {
  const points = sink.metrics
    .filter((each) => each.name === name)
    .map((each) => each.sum ?? each.gauge ?? each.histogram);
  return points.map(({ dataPoints: [point] }) => point.asDouble ?? Number(point.count));
}

describe("an instrument that exists", () => {
  test("reports to the destinations of later calls, and goes on at the first", async () => {
    const [a, b] = [await startSink(), await startSink()];
    const first = startHere(to(a));
    const meter = metrics.getMeter("later calls");
    const [orders, sizes] = [meter.createCounter("orders"), meter.createHistogram("sizes")];
    const [level, batched] = [meter.createObservableGauge("level"), meter.createObservableGauge("batched")];
    const readLevel = (result) => result.observe(7);
    const readBatch = (result) => result.observe(batched, 8);
    level.addCallback(readLevel);
    meter.addBatchObservableCallback(readBatch, [batched]);
    orders.add(1);
    const second = startTelemetry(to(b));
    orders.add(100);
    sizes.record(5);
    await second.shutdown();
    orders.add(1000);
    await first.shutdown();
    const last = (sink) => ["orders", "sizes", "level", "batched"].map((name) => exported(sink, name).at(-1));
    expect(last(a)).toEqual([1101, 1, 7, 8]);
    expect(last(b)).toEqual([100, 1, 7, 8]);

    level.removeCallback(readLevel);
    meter.removeBatchObservableCallback(readBatch, [batched]);
    const c = await startSink();
    const third = startTelemetry(to(c));
    orders.add(2);
    await third.shutdown();
    expect(last(c)).toEqual([2, undefined, undefined, undefined]);
  });

  test("survives the start and the reset of captureTelemetry", async () => {
    const sink = await startSink();
    const telemetry = startHere(to(sink));
    const visits = metrics.getMeter("test").createCounter("visits");
    const captured = captureTelemetry();
    visits.add(1);
    captured.reset();
    visits.add(10);
    await captured.stop();
    await telemetry.flush();
    const [point] = (await captured.metrics()).find(({ descriptor }) => descriptor.name === "visits").dataPoints;
    expect([point.value, exported(sink, "visits").at(-1)]).toEqual([10, 11]);
  });
});

describe("the library's own histograms", () => {
  const boundaries = [0.001, 0.5, 1, 10];
  const options = { unit: "s", description: "Time", advice: { explicitBucketBoundaries: boundaries } };

  /** A counted histogram and the SDK's. `collect` gives the metrics of each, without their times. */
  function pair(temporality) {
    const counted = new CountedHistograms({}, () => reader);
    const reader = new (class extends MetricReader {})({ aggregationTemporalitySelector: () => temporality });
    const sdk = new MeterProvider({ readers: [reader] }).getMeter("lyceum").createHistogram("time", options);
    const both = [counted.histogram("time", options, boundaries), sdk];
    const metricsOf = async (source) => {
      const all = (await source.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      const untimed = ({ attributes, value }) => ({ attributes, ...value, sum: Number(value.sum.toPrecision(10)) });
      return all.map((metric) => ({ ...metric, dataPoints: metric.dataPoints.map(untimed) }));
    };
    return {
      record: (value, attributes) => both.map((histogram) => histogram.record(value, attributes)),
      collect: async () => [await metricsOf(counted), await metricsOf(reader)],
    };
  }

  test.each(["CUMULATIVE", "DELTA"])("give what the SDK's give (%s)", async (temporality) => {
    const attributes = fc.constantFrom(undefined, Object.freeze({ a: "x", b: 1 }), { b: 1, a: "x" }, { a: "y" });
    const value = fc.oneof(
      fc.constantFrom(0, -1, ...boundaries),
      fc.nat(20_000).map((ms) => ms / 1000),
    );
    const rounds = fc.array(fc.array(fc.tuple(value, attributes)), { maxLength: 3 });
    const property = fc.asyncProperty(rounds, async (measurements) => {
      const histograms = pair(AggregationTemporality[temporality]);
      for (const round of measurements) {
        for (const measurement of round) histograms.record(...measurement);
        const [ours, theirs] = await histograms.collect();
        expect(ours).toEqual(theirs);
      }
    });
    await fc.assert(property, { seed: 14, numRuns: 50 });
  });

  test("keep at most 2,000 series, and count the rest in the last", async () => {
    const histograms = pair(AggregationTemporality.CUMULATIVE);
    for (let n = 0; n < 2010; n++) histograms.record(1, { n });
    const [[{ dataPoints }]] = await histograms.collect();
    expect(dataPoints).toHaveLength(2000);
    expect(dataPoints.at(-1)).toMatchObject({ attributes: { "otel.metric.overflow": true }, count: 11 });
  });

  test("are exported with the temporality that the variable asks for", async () => {
    const sink = await startSink();
    const telemetry = startHere(to(sink), { OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE: "Delta" });
    const histogram = metrics.getMeter("lyceum").createHistogram("time", options);
    for (const count of [3, 2]) {
      for (let n = 0; n < count; n++) histogram.record(0.1);
      await telemetry.flush();
    }
    expect(exported(sink, "time")).toEqual([3, 2]);
  });
});
