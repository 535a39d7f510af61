import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { load } from "../../dist/collector/files/loading.js";
import { scratchFolder, startNode } from "../support/processes.js";
import { collectors } from "./fixtures/collectors.js";
import { order, requests, spanId, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const timeline = (cwd, ...args) => startNode([here("../../dist/cli/main.js"), "timeline", ...args], { cwd }).ended;
const jsonLines = (values) => values.map((value) => `${JSON.stringify(value)}\n`).join("");

const common = {
  v: 1,
  time: "2026-01-05T09:00:00.000250Z",
  service: "app",
  host: "one",
  pid: 1,
  trace_id: traceId(1),
  span_id: spanId(1),
};
const aSpan = { ...common, kind: "span", name: "work", span_kind: "internal", duration_ms: 2, status: "unset" };
const aLog = { ...common, kind: "log", level: "info", message: "é 😀 \u2028" };
const text = jsonLines([aSpan, aLog]);

/** What the reader finds in one file. */
async function read(content) {
  const folder = scratchFolder({ "a.jsonl": content });
  const found = { records: [], problems: [] };
  await load([folder], {
    add: (batches) => found.records.push(...batches.flatMap(({ records }) => records)),
    problem: (where, message) => found.problems.push(`${where.slice(folder.length + 1)}: ${message}`),
    cutOff() {},
  });
  return found;
}

test.each([
  ["a byte-order mark", `\ufeff${text}`],
  ["CRLF", text.replaceAll("\n", "\r\n")],
  ["CR alone", text.replaceAll("\n", "\r")],
  ["blank lines", `\n${text.replaceAll("\n", "\n \n")}`],
  ["no last line feed", text.trimEnd()],
  ["a cut-off last line", text + text.slice(0, 50)],
  ["a last line cut inside a character", Buffer.from(`${text}{"message":"😀`).subarray(0, -2)],
  ["UTF-16", Buffer.from(`\ufeff${text}`, "utf16le")],
  ["big-endian UTF-16", Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
  ["UTF-16 with no mark", Buffer.from(text, "utf16le")],
  ["gzip", gzipSync(text)],
  ["cut-off gzip", gzipSync(text).subarray(0, -6)],
  ["gzipped UTF-16", gzipSync(Buffer.from(`\ufeff${text}`, "utf16le"))],
  ["indentation by jq", [aSpan, aLog].map((value) => JSON.stringify(value, null, 2)).join("\n")],
  ["one JSON array", JSON.stringify([aSpan, aLog], null, 2)],
])("%s changes nothing", async (_, content) => {
  const { records } = await read(text);
  expect(records).toHaveLength(2);
  expect(await read(content)).toEqual({ records, problems: [] });
});

test.each([
  ["not json", /it is not JSON/],
  ['{"other":1}', /neither a log folder record/],
  [JSON.stringify({ ...aSpan, v: 2 }), /format version, v, must be 1 .* but is 2/],
  [JSON.stringify({ ...aSpan, time: "2026-01-05 09:00:00" }), /time must be an ISO time with a zone/],
  [JSON.stringify({ ...aSpan, time: "2026-02-30T09:00:00Z" }), /time must be/],
  [JSON.stringify({ ...aSpan, duration_ms: "2" }), /duration_ms must be a number/],
  [JSON.stringify({ ...aSpan, trace_id: "xyz" }), /trace_id must be 16 bytes/],
])("reports the bad line %s with its number, and reads on", async (line, reason) => {
  const { records, problems } = await read(`${text}${line}\n${text}`);
  expect(records).toHaveLength(4);
  expect(problems).toEqual([expect.stringMatching(new RegExp(`^a.jsonl:3: .*${reason.source}`))]);
});

test.each(["NaN", "2,", "'2'"])("names the line of the bad value %s in indented JSON", async (value) => {
  const lines = JSON.stringify(aSpan, null, 2).replace('"duration_ms": 2', `"duration_ms": ${value}`).split("\n");
  const line = lines.findIndex((each) => each.includes("duration_ms")) + 1;
  expect((await read(lines.join("\n"))).problems).toEqual([expect.stringContaining(`a.jsonl:${line}: it is not JSON`)]);
});

test("reports text in a legacy code page, and gives up on a file of nothing but bad lines", async () => {
  expect((await read(Buffer.from(jsonLines([{ ...aLog, message: "café" }]), "latin1"))).problems).toEqual([
    expect.stringMatching(/:1: it is not valid UTF-8/),
  ]);
  expect((await read("x\n".repeat(100_000))).problems.at(-1)).toMatch(/not read past line 1001/);
});

test("reads from a log folder what the collector received from the same run, and both together only once", async () => {
  const folder = scratchFolder();
  const collector = await start([], { dir: join(folder, "data") });
  await startNode([
    here("fixtures/exporting.js"),
    JSON.stringify({ endpoint: collector.url, pool: join(folder, "pool") }),
  ]).ended;
  const received = collector.trace(collector.traces()[0].id);
  // The log folder rounds a span's length, where OTLP cuts its end short.
  const timeless = (trace) =>
    JSON.stringify(trace, (key, value) => (key === "duration" || key === "critical" || key === "time" ? 0 : value));
  for (const path of ["pool", "."]) {
    const { code, stdout, stderr } = await timeline(folder, path, "--json");
    expect([code, stderr]).toEqual([0, ""]);
    const { traces, looseLogs } = JSON.parse(stdout);
    expect(traces.map(timeless)).toEqual([timeless(received)]);
    expect(traces[0].duration).toBeCloseTo(received.duration, 2);
    expect(looseLogs).toEqual(collector.looseLogs());
  }
});

test("prints OTLP files as the collector would, and picks a trace by its id or a call's", async () => {
  const records = [...order(1), ...order(2, 500)];
  const { traces, logs } = requests(records);
  const folder = scratchFolder({
    "a/traces.json": JSON.stringify(traces, null, 2),
    "b/logs.jsonl.gz": gzipSync(jsonLines([logs])),
    "b/notes.txt": "no",
  });
  symlinkSync(folder, join(folder, "a/circle"), "junction");
  const collector = await start(records);
  expect(await timeline(folder, "a", "b")).toMatchObject({ code: 0, stderr: "", stdout: `${collector.report()}\n` });
  const second = { code: 0, stdout: `${collector.report({ traces: [traceId(2)] })}\n` };
  expect(await timeline(folder, ".", "--trace", traceId(2))).toMatchObject(second);
  expect(await timeline(folder, ".", "--call", "call-2-7")).toMatchObject(second);
});

test.each([
  [["good.jsonl", "bad.jsonl"], 1, /^lyceum timeline: bad\.jsonl:2: it is not JSON/, /work/],
  [["cut.jsonl"], 0, /cut\.jsonl:3: skipped an unfinished last line/, /work/],
  [["absent"], 1, /absent: there is no such file or folder/, /^$/],
  [["empty"], 1, /found no \.jsonl or \.json file in empty/, /^$/],
  [["good.jsonl", "--call", "c-9"], 1, /found no call c-9 in 1 file/, /^$/],
  [[], 2, /name at least one/, /^$/],
  [["good.jsonl", "--trace", "zz"], 2, /hex digits/, /^$/],
])("with %j it exits with %d and says why", async (args, code, stderr, stdout) => {
  const folder = scratchFolder({
    "good.jsonl": text,
    "bad.jsonl": "\n\x1b[2J\n",
    "cut.jsonl": `${text}{"v`,
    "empty/notes.txt": "",
  });
  const run = await timeline(folder, ...args);
  expect(run).toMatchObject({ code, stderr: expect.stringMatching(stderr), stdout: expect.stringMatching(stdout) });
  expect(run.stderr).not.toContain("\x1b");
});

test("Jaeger's JSON is read with its short ids and its references, and its refusals are explained", async () => {
  const reference = { refType: "FOLLOWS_FROM", traceID: "abc", spanID: "1" };
  const tags = [
    { key: "span.kind", type: "string", value: "consumer" },
    { key: "error", type: "bool", value: true },
  ];
  const span = {
    traceID: "abc",
    spanID: "2",
    operationName: "Inbox/note",
    startTime: 1e15,
    duration: 5,
    processID: "p1",
  };
  const trace = {
    traceID: "abc",
    spans: [{ ...span, tags, references: [reference] }],
    processes: { p1: { serviceName: "app" } },
  };
  const cwd = scratchFolder({
    "trace.json": JSON.stringify(trace),
    "none.json": JSON.stringify({ data: null, errors: [{ code: 404, msg: "trace not found" }] }),
    "v3.json": JSON.stringify({ error: { httpCode: 404, message: "No traces found" } }),
  });
  const { stdout, stderr, code } = await timeline(cwd, ".", "--json");
  const [{ id, spans }] = JSON.parse(stdout).traces;
  expect([code, id]).toEqual([1, "abc".padStart(32, "0")]);
  expect(spans.at(-1)).toMatchObject({ parentId: "1".padStart(16, "0"), kind: "consumer", status: "error", links: [] });
  expect(stderr).toMatch(/none\.json:1: .*Jaeger's answer "trace not found".*v3\.json:1: .*"No traces found"/s);
});
