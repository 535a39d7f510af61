import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { load } from "../../dist/collector/files/loading.js";
import { report } from "../../dist/collector/report/report.js";
import { TraceStore } from "../../dist/collector/store/trace-store.js";
import { scratchFolder } from "../support/processes.js";
import { collectors } from "./fixtures/collectors.js";
import { at, log, order, post, requests, send, span, spanId, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 6), numRuns: Number(process.env.FUZZ_RUNS ?? 150) };

const awkward = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.constantFrom(
    -1,
    1e308,
    2 ** 53,
    "",
    "0",
    "9".repeat(20),
    "__proto__",
    spanId(1),
    spanId(2),
    "AGENT_LOST",
    [[]],
    {},
  ),
);

/** A JSON value with a few of its parts replaced. */
function altered(value) {
  return fc.array(fc.tuple(fc.nat(), awkward), { minLength: 1, maxLength: 4 }).map((changes) => {
    const copy = JSON.parse(JSON.stringify(value));
    const places = [];
    JSON.stringify(copy, function (key, part) {
      if (key) places.push([this, key]);
      return part;
    });
    for (const [index, part] of changes) Reflect.set(...places[index % places.length], part);
    return copy;
  });
}

/** Bytes with a few overwritten, and perhaps cut short. */
function damaged(bytes) {
  const place = fc.nat(bytes.length - 1);
  return fc
    .tuple(fc.array(fc.tuple(place, fc.nat(255)), { maxLength: 4 }), fc.option(place, { freq: 2 }))
    .map(([changes, end]) => {
      const copy = Buffer.from(bytes);
      for (const [index, byte] of changes) copy[index] = byte;
      return copy.subarray(0, end ?? copy.length);
    });
}

/** Whatever was taken in must be assembled into finite times and drawn. */
function expectSound(traces, text) {
  for (const { spans, logs, duration } of traces) {
    const times = [duration, ...spans.flatMap((each) => [each.start, each.duration]), ...logs.map(({ time }) => time)];
    expect(times.filter((time) => !(time >= 0 && time < Number.POSITIVE_INFINITY))).toEqual([]);
  }
  expect(text).not.toMatch(/[^\P{Cc}\n]/u);
}

/** A length-delimited protobuf field, of under 16,384 bytes. */
function field(number, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([Buffer.of(number * 8 + 2, (body.length & 127) | 128, body.length >> 7), body]);
}

test("the receiver answers any body with 200 or 400, and can show what it took", async () => {
  const collector = await start();
  const valid = requests(order());
  const time = (number) => [number * 8 + 1, 0, 0, 0, 0, 0, 0, 128, 24];
  const nested = field(2, field(5, field(1, field(1, "text"))));
  const encoded = field(
    1,
    field(
      2,
      field(
        2,
        field(1, "t".repeat(16)),
        field(2, "s".repeat(8)),
        field(5, "name"),
        time(7),
        time(8),
        field(9, field(1, "key"), nested),
      ),
    ),
  );
  const protobuf = { "content-type": "application/x-protobuf" };
  await post(collector, "traces", encoded, protobuf);
  expect(collector.traces()).toMatchObject([{ name: "name" }]);

  const signal = fc.constantFrom("traces", "logs", "metrics");
  const inputs = [
    fc.tuple(fc.constant("traces"), altered(valid.traces)),
    fc.tuple(fc.constant("logs"), altered(valid.logs)),
    fc.tuple(signal, damaged(Buffer.from(JSON.stringify(valid.logs)))),
    fc.tuple(signal, damaged(gzipSync(JSON.stringify(valid.logs))), fc.constant({ "content-encoding": "gzip" })),
    fc.tuple(signal, fc.oneof(damaged(encoded), fc.uint8Array()), fc.constant(protobuf)),
  ];
  let fresh = 1;
  await fc.assert(
    fc.asyncProperty(fc.oneof(...inputs), async ([name, body, headers]) => {
      // A new trace each time, or nearly everything would be dropped as a repeat.
      const sent = body instanceof Uint8Array ? body : JSON.stringify(body).replaceAll(traceId(1), traceId(++fresh));
      const response = await post(collector, name, sent, headers);
      expect([200, 400], await response.text()).toContain(response.status);
    }),
    { ...RUNS, numRuns: RUNS.numRuns * 3 },
  );
  expectSound(
    collector.traces().map(({ id }) => collector.trace(id)),
    collector.report({ all: true }),
  );
  expect((await fetch(`${collector.url}/api/map`)).status).toBe(200);
});

test("any tangle of spans is assembled with each of them in it once", async () => {
  const collector = await start();
  const id = fc.integer({ min: 1, max: 8 });
  const moment = fc.integer({ min: -50, max: 50 });
  const where = fc.constantFrom(at("a"), at("b", 2), at("c", 3, "two"));
  const fields = fc.record(
    {
      "lyceum.agent.id": fc.constantFrom("x", "y"),
      "lyceum.call.id": fc.constantFrom("1", "2"),
      "lyceum.call.state": fc.constantFrom("start", "execute_start"),
      "lyceum.call.mailbox_ms": moment,
    },
    { requiredKeys: [] },
  );
  const kind = fc.constantFrom("client", "server", "producer", "consumer", "internal");
  const error = fc.constantFrom(undefined, ["AGENT_LOST", ""], ["Error", ""]);
  const spans = fc.array(
    fc.record({ id, parent: fc.option(id), kind, from: moment, to: moment, where, fields, error }),
    { minLength: 1 },
  );
  const logs = fc.array(fc.record({ span: id, time: moment, where, fields }), { maxLength: 4 });
  let trace = 0;
  await fc.assert(
    fc.asyncProperty(spans, logs, async (someSpans, someLogs) => {
      trace++;
      await send(collector, [
        ...someSpans.map((each) => span({ ...each, trace })),
        ...someLogs.map((each) => log({ ...each, trace, message: "m" })),
      ]);
      const assembled = collector.trace(traceId(trace));
      const arrived = assembled.spans.filter(({ status }) => status === "ok" || status === "error");
      expect(arrived.map((each) => each.id).sort()).toEqual(
        [...new Set(someSpans.map((each) => spanId(each.id)))].sort(),
      );
      expectSound([assembled], collector.report({ traces: [assembled.id] }));
    }),
    RUNS,
  );
});

test("the log folder reader takes any file, and a bad line never costs a good one", async () => {
  const path = join(scratchFolder(), "log.jsonl");
  const common = {
    v: 1,
    time: "2026-01-05T09:00:00.000123Z",
    service: "s",
    host: "h",
    pid: 1,
    trace_id: traceId(1),
    span_id: spanId(1),
  };
  const events = [{ time: common.time, name: "e" }];
  const aSpan = {
    ...common,
    kind: "span",
    name: "n",
    span_kind: "client",
    duration_ms: 1,
    status: "error",
    events,
    links: [common],
    error_type: "E",
  };
  const aLog = { ...common, kind: "log", level: "info", message: "m", lyceum_call_id: "c" };
  const good = JSON.stringify({ ...aSpan, trace_id: traceId(99) });
  const whole = Buffer.from(`${JSON.stringify(aSpan)}\n${JSON.stringify(aLog)}\n`);
  const read = async (bytes) => {
    writeFileSync(path, bytes);
    const store = await TraceStore.open({ maxBytes: 2 ** 20, warn() {} });
    await load([path], {
      add: (batches, fingerprinter) => store.add(batches, fingerprinter),
      problem() {},
      cutOff() {},
    });
    expectSound(
      store.list().traces.map(({ id }) => store.trace(id)),
      report(store),
    );
    return store;
  };

  const line = fc.oneof(altered(aSpan), altered(aLog), awkward).map((value) => JSON.stringify(value));
  const lines = fc.array(fc.oneof(line, damaged(whole).map(String), fc.constantFrom("{", "[", "}", "\0\0\0")), {
    maxLength: 4,
  });
  await fc.assert(
    fc.asyncProperty(lines, lines, async (before, after) => {
      expect((await read([...before, good, ...after].join("\n"))).trace(traceId(99))).toBeDefined();
    }),
    RUNS,
  );
  const files = [
    whole,
    gzipSync(whole),
    Buffer.from(`\ufeff${whole}`, "utf16le"),
    Buffer.from(JSON.stringify(requests(order()).logs, null, 2)),
  ];
  await fc.assert(
    fc.asyncProperty(fc.oneof(fc.uint8Array(), ...files.map(damaged)), async (bytes) => void (await read(bytes))),
    RUNS,
  );
});
