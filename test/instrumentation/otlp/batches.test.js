import { setTimeout as sleep } from "node:timers/promises";
import { metrics } from "@opentelemetry/api";
import { logs } from "@opentelemetry/api-logs";
import { describe, expect, test } from "vitest";
import { emitSpans, startHere } from "../fixtures/in-process.js";
import { run } from "../fixtures/programs.js";
import { startSink } from "../fixtures/sink.js";

const PROTOCOLS = ["http/protobuf", "http/json", "grpc"];
const emitRecord = (body) => logs.getLogger("test").emit({ body });

/** Makes this many data points. */
function countOrders(shops) {
  for (let shop = 0; shop < shops; shop++) metrics.getMeter("test").createCounter("orders").add(1, { shop });
}

/** An answer with a `partial_success`, whose fields have the same numbers for each signal. */
function partialSuccess(protocol, field, rejected, message) {
  if (protocol === "http/json") {
    return { body: JSON.stringify({ partialSuccess: { [field]: String(rejected), errorMessage: message } }) };
  }
  return { body: Buffer.from([10, message.length + 4, 8, rejected, 18, message.length, ...Buffer.from(message)]) };
}

describe.each(PROTOCOLS)("over %s", (protocol) => {
  const grpc = protocol === "grpc";

  test("what a backend rejects is counted, and not sent again", async () => {
    const fields = { traces: "rejectedSpans", logs: "rejectedLogRecords", metrics: "rejectedDataPoints" };
    const answer = ({ signal }) => partialSuccess(protocol, fields[signal], 3, "over quota");
    const sink = await startSink({ grpc, answer });
    const telemetry = startHere({ endpoint: sink.url, protocol });
    emitSpans(10);
    emitRecord("one");
    emitRecord("two");
    countOrders(5);
    await telemetry.flush();
    expect(telemetry.dropped()).toEqual({ spans: 3, logs: 2, metrics: 3 });
    expect(sink.requests).toHaveLength(3);
    expect(telemetry.warnings()).toEqual([expect.stringContaining('saying "over quota"')]);
  });

  test("a warning that comes with a full success is shown once", async () => {
    const sink = await startSink({ grpc, answer: () => partialSuccess(protocol, "rejectedSpans", 0, "old API") });
    const telemetry = startHere({ endpoint: sink.url, protocol }, { OTEL_BSP_MAX_EXPORT_BATCH_SIZE: "1" });
    emitSpans(3);
    await telemetry.flush();
    expect(telemetry.dropped().spans).toBe(0);
    expect(telemetry.warnings()).toEqual([expect.stringContaining("old API")]);
  });

  test("a record that is too large for the backend is the only one lost", async () => {
    const answer = ({ bytes }) => bytes > 200_000 && { status: grpc ? 8 : 413 };
    const sink = await startSink({ grpc, answer });
    const telemetry = startHere({ endpoint: sink.url, protocol });
    const bodies = Array.from({ length: 40 }, (_, n) => String(n).padEnd(n === 7 ? 300_000 : 10_000));
    for (const body of bodies) emitRecord(body);
    await telemetry.flush();
    expect(sink.logs.map(({ body }) => Number(body))).toEqual([...bodies.keys()].filter((n) => n !== 7));
    expect(telemetry.dropped().logs).toBe(1);
    expect(telemetry.warnings()).toEqual([expect.stringContaining("record smaller values")]);
  });
});

test("no request is over 1 MiB, whatever the characters", async () => {
  const sink = await startSink();
  const telemetry = startHere({ endpoint: sink.url, protocol: "http/json" });
  emitSpans(30, { text: "語".repeat(16_000) });
  for (let n = 0; n < 30; n++) emitRecord({ nested: ["x".repeat(50_000)] });
  await telemetry.flush();
  expect([sink.spans.length, sink.logs.length]).toEqual([30, 30]);
  expect(Math.max(...sink.requests.map(({ bytes }) => bytes))).toBeLessThan(2 ** 20);
});

test("a small batch that is called too large is not sent again in pieces", async () => {
  const sink = await startSink({ answer: () => 413 });
  const telemetry = startHere({ endpoint: sink.url });
  emitSpans(10);
  await telemetry.flush();
  expect([sink.requests.filter(({ signal }) => signal === "traces").length, telemetry.dropped().spans]).toEqual([
    1, 10,
  ]);
});

test("an answer that is not OTLP counts as a success", async () => {
  const sink = await startSink({ answer: () => ({ body: "OK" }) });
  const telemetry = startHere({ endpoint: sink.url });
  emitSpans(1);
  await telemetry.flush();
  expect([telemetry.dropped().spans, telemetry.warnings()]).toEqual([0, []]);
});

test("a refused export of metrics is counted by its data points", async () => {
  const sink = await startSink({ answer: () => 400 });
  const telemetry = startHere({ endpoint: sink.url });
  countOrders(5);
  await telemetry.flush();
  expect(telemetry.dropped().metrics).toBe(5);
});

test.each([0, 1500])("a span that ends during the last flush arrives once, if answers take %d ms", async (delay) => {
  const sink = await startSink({ answer: () => sleep(delay) });
  const { stderr } = await run("emit.js", { options: { endpoint: sink.url }, end: "late" });
  expect([stderr, sink.spans.map(({ name }) => name)]).toEqual(["", ["work", "late"]]);
});
