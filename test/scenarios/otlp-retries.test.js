import { logs } from "@opentelemetry/api-logs";
import { describe, expect, test, vi } from "vitest";
import { emitSpans, startHere } from "../instrumentation/fixtures/in-process.js";
import { run } from "../instrumentation/fixtures/programs.js";
import { startSink } from "../instrumentation/fixtures/sink.js";

const TRACES_AND_LOGS = { OTEL_METRICS_EXPORTER: "none" };
const gaps = ({ requests }) => requests.slice(1).map(({ at }, index) => at - requests[index].at);
const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 5 });

/** Gives these answers in turn, and takes every later request. */
function inTurn(...answers) {
  return () => answers.shift();
}

/** A gRPC status with a RetryInfo of whole seconds. */
function withRetryInfo(status, seconds) {
  const field = (number, bytes) => [(number << 3) | 2, bytes.length, ...bytes];
  const type = Buffer.from("type.googleapis.com/google.rpc.RetryInfo");
  const details = [8, status, ...field(3, [...field(1, type), ...field(2, field(1, [8, seconds]))])];
  return { status, headers: { "grpc-status-details-bin": Buffer.from(details).toString("base64") } };
}

async function start(protocol, answer, env) {
  const sink = await startSink({ grpc: protocol === "grpc", answer });
  return { sink, telemetry: startHere({ endpoint: sink.url, protocol }, { ...TRACES_AND_LOGS, ...env }) };
}

describe("a failed request", () => {
  test.each([
    ...[429, 502, 503, 504].map((status) => ["http/protobuf", { status }]),
    ["http/json", { status: 503, headers: { "retry-after": "soon" } }],
    ["http/json", "reset"],
    ...[1, 4, 10, 11, 14, 15].map((status) => ["grpc", { status }]),
  ])("over %s is made again after %j", async (protocol, answer) => {
    const { sink, telemetry } = await start(protocol, inTurn(answer));
    emitSpans(3);
    await telemetry.flush();
    expect([sink.requests.length, sink.spans.length, telemetry.warnings()]).toEqual([2, 3, []]);
  });

  test.each([
    ...[301, 400, 401, 404, 408, 500, 501].map((status) => ["http/protobuf", status]),
    ...[2, 3, 5, 6, 7, 8, 9, 12, 13, 16].map((status) => ["grpc", status]),
  ])("over %s is not made again after the status %i", async (protocol, status) => {
    const { sink, telemetry } = await start(protocol, inTurn({ status }));
    emitSpans(3);
    await telemetry.flush();
    expect([sink.requests.length, telemetry.dropped().spans]).toEqual([1, 3]);
  });

  test.each([
    ["http/protobuf", { status: 503, headers: { "retry-after": "0" } }],
    ["http/json", { status: 429, headers: { "retry-after": new Date(0).toUTCString() } }],
    ["grpc", withRetryInfo(8, 0)],
  ])("over %s waits longer each time, even when told to come back at once", async (protocol, answer) => {
    const { sink, telemetry } = await start(protocol, inTurn(answer, answer));
    emitSpans(1);
    await telemetry.flush();
    expect(sink.spans).toHaveLength(1);
    expect(gaps(sink)[0]).toBeGreaterThan(190);
    expect(gaps(sink)[1]).toBeGreaterThan(390);
  });

  test.each([
    ["http/protobuf", { status: 503 }],
    ["http/protobuf", "hang"],
    ["grpc", "hang"],
  ])("over %s is dropped when its time is up (%j)", async (protocol, answer) => {
    const { telemetry } = await start(protocol, () => answer, { OTEL_EXPORTER_OTLP_TIMEOUT: "300" });
    emitSpans(3);
    await telemetry.flush();
    expect(telemetry.dropped().spans).toBe(3);
  });
});

test("the last flush makes a request again that met a connection which the backend had closed", async () => {
  const { sink, telemetry } = await start("http/protobuf", inTurn(undefined, "reset"));
  emitSpans(1);
  await telemetry.flush();
  emitSpans(2);
  await telemetry.shutdown();
  expect([sink.requests.length, sink.spans.length, telemetry.warnings()]).toEqual([3, 3, []]);
});

describe("a pause that the backend asks for", () => {
  test.each([
    ["seconds", "http/protobuf", () => ({ status: 429, headers: { "retry-after": "2" } })],
    [
      "a date",
      "http/json",
      () => ({ status: 503, headers: { "retry-after": new Date(Date.now() + 3000).toUTCString() } }),
    ],
    ["RetryInfo", "grpc", () => withRetryInfo(8, 2)],
  ])("in %s holds for every signal, and loses nothing though it outlasts the timeout", async (_, protocol, refusal) => {
    const env = { OTEL_EXPORTER_OTLP_TIMEOUT: "1800", OTEL_BSP_SCHEDULE_DELAY: "0", OTEL_BLRP_SCHEDULE_DELAY: "0" };
    let refusals = 0;
    const { sink, telemetry } = await start(protocol, () => refusals++ === 0 && refusal(), env);
    emitSpans(1);
    await until(() => telemetry.warnings().length > 0);
    emitSpans(2);
    logs.getLogger("test").emit({ body: "during the pause" });
    await telemetry.flush();
    expect(gaps(sink)[0]).toBeGreaterThan(1990);
    expect([sink.spans.length, sink.logs.length]).toEqual([3, 1]);
    expect(telemetry.warnings()).toEqual([expect.stringContaining("asks for a pause")]);
  });

  test.each(["shutdown", "natural", "exit"])("neither holds the end (%s) nor is broken by it", async (end) => {
    const sink = await startSink({ answer: () => ({ status: 429, headers: { "retry-after": "3600" } }) });
    const plan = { options: { endpoint: sink.url }, count: 3, flush: true, end };
    const { stderr } = await run("emit.js", plan, { OTEL_LOGS_EXPORTER: "none", ...TRACES_AND_LOGS });
    expect(sink.requests).toHaveLength(1);
    expect(stderr).toMatch(/\(3 spans\): it had asked for a pause/);
  });
});

test("the last export of a process that exits carries the option's headers, and counts what is rejected", async () => {
  const sink = await startSink({ answer: () => ({ body: '{"partialSuccess":{"rejectedSpans":2}}' }) });
  const options = { endpoint: sink.url, protocol: "http/json", headers: { "x-key": "k" } };
  const { stderr } = await run("emit.js", { options, count: 5, end: "exit" });
  expect(sink.requests.map(({ headers }) => headers["x-key"])).toEqual(["k", "k"]);
  expect(stderr).toContain("(2 spans): it rejected 2 of 5");
});
