import { once } from "node:events";
import { request } from "node:http";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { startCollector } from "lyceum/collector";
import { expect, onTestFinished, test } from "vitest";
import { startNode } from "../support/processes.js";
import { collectors } from "./fixtures/collectors.js";
import { order, post, requests, span, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const PROTOBUF = { "content-type": "application/x-protobuf" };
const exporting = fileURLToPath(new URL("fixtures/exporting.js", import.meta.url));

/** Unlike fetch, it can set any header and send a body of unknown length. */
async function statusOf(url, { body, ...options }) {
  const outgoing = request(url, { agent: false, ...options });
  if (body) outgoing.write(body);
  const [response] = await once(outgoing.on("error", () => {}).end(), "response");
  return response.resume().statusCode;
}

test.each([
  ["http/protobuf", "none"],
  ["http/protobuf", "gzip"],
  ["http/json", "gzip"],
])("reads what the SDK exports as %s with compression %s", async (protocol, compression) => {
  const collector = await start();
  const args = [exporting, JSON.stringify({ endpoint: collector.url, protocol })];
  const run = await startNode(args, { env: { OTEL_EXPORTER_OTLP_COMPRESSION: compression } }).ended;
  expect(run).toMatchObject({ code: 0, stderr: "" });

  const trace = collector.trace(collector.traces()[0].id);
  const [root, child] = trace.spans;
  expect(trace).toMatchObject({ name: "checkout", service: "shop", spanCount: 2, logCount: 1, errorCount: 1 });
  expect(root.kind).toBe("server");
  expect(root.attributes).toEqual({
    text: "é😀",
    empty: "",
    zero: 0,
    below: -3,
    half: 0.5,
    no: false,
    list: ["a", "b"],
    name: "clash",
  });
  expect(child).toMatchObject({
    parentId: root.id,
    error: { type: "CardError", message: "declined" },
    events: [{ name: "retry", attributes: { attempt: 2 } }],
    links: [{ traceId: trace.id, spanId: root.id }],
  });
  expect(trace.logs).toMatchObject([
    { level: "warn", message: "careful", spanId: root.id, attributes: { cart: { items: [1, 2] } } },
  ]);
  expect(collector.looseLogs().logs).toMatchObject([{ message: "outside" }]);
  expect(collector.warnings).toEqual([]);
});

test.each(["traces", "logs", "metrics"])("answers an empty request for %s in its own encoding", async (signal) => {
  const collector = await start();
  const json = await post(collector, signal, {}, { "content-type": "Application/JSON; charset=utf-8" });
  expect([json.status, json.headers.get("content-type"), await json.text()]).toEqual([200, "application/json", "{}"]);
  const binary = await post(collector, signal, "", PROTOBUF);
  expect([binary.status, binary.headers.get("content-type"), await binary.text()]).toEqual([
    200,
    "application/x-protobuf",
    "",
  ]);
});

test("keeps the valid spans of a request, and counts the others in a partial success", async () => {
  const collector = await start();
  const [good, short, zero] = [span({ id: 1 }), span({ id: 2 }), span({ id: 3, trace: 0 })];
  short.span.spanId = "abc";
  const response = await post(collector, "traces", requests([short, good, zero]).traces);
  expect(response.status).toBe(200);
  expect(await response.json()).toEqual({
    partialSuccess: { rejectedSpans: "2", errorMessage: 'spanId must be 8 bytes (16 hex digits), but is "abc"' },
  });
  expect(collector.traces()).toMatchObject([{ spanCount: 1 }]);

  // One resource with one scope with one empty span; the answer's first field holds a count of 1.
  const binary = await post(collector, "traces", Uint8Array.of(10, 4, 18, 2, 18, 0), PROTOBUF);
  const bytes = new Uint8Array(await binary.arrayBuffer());
  expect([bytes[0], bytes[1], bytes[2], bytes[3]]).toEqual([10, bytes.length - 2, 8, 1]);
});

test("takes upper-case ids, numbers for times, unknown fields and nulls", async () => {
  const collector = await start();
  const record = span({ id: 0xab, trace: 0xcd });
  Object.assign(record.span, {
    traceId: traceId(0xcd).toUpperCase(),
    startTimeUnixNano: 1_700_000_000_000_000_000,
    endTimeUnixNano: "1700000000002500000",
    kind: "SPAN_KIND_CLIENT",
    status: null,
    future: { field: 1 },
    attributes: [
      { key: "big", value: { intValue: "9007199254740993" } },
      { key: "nan", value: { doubleValue: "NaN" } },
      { key: "__proto__", value: { stringValue: "data" } },
    ],
  });
  await post(collector, "traces", requests([record]).traces);
  const [only] = collector.trace(traceId(0xcd)).spans;
  expect(only).toMatchObject({ kind: "client", duration: 2.5 });
  expect(Object.entries(only.attributes)).toEqual([
    ["big", "9007199254740993"],
    ["nan", "NaN"],
    ["__proto__", "data"],
  ]);
});

const bomb = gzipSync(Buffer.alloc(21 * 2 ** 20));
test.each([
  ["broken JSON", "{", {}, 400, /not JSON/],
  ["JSON of the wrong shape", { resourceSpans: 3 }, {}, 400, /resourceSpans must be a list, but is 3/],
  ["a list", [], {}, 400, /must be an object/],
  [
    "a huge resource for many records",
    {
      resourceSpans: [
        {
          resource: { attributes: [{ key: "k".repeat(2 ** 20) }] },
          scopeSpans: [{ spans: Array(600).fill(span({ id: 1 }).span) }],
        },
      ],
    },
    {},
    400,
    /too large for so many records/,
  ],
  ["broken protobuf", Uint8Array.of(10, 200), PROTOBUF, 400, /not an OTLP traces request/],
  ["broken gzip", "{}", { "content-encoding": "gzip" }, 400, /not gzip/],
  ["another media type", "{}", { "content-type": "text/plain" }, 415, /Content-Type must be/],
  ["another compression", "{}", { "content-encoding": "br" }, 415, /Content-Encoding must be/],
  ["a body past the limit", Buffer.alloc(21 * 2 ** 20), {}, 413, /more than 20 MiB/],
  ["gzip that grows past the limit", bomb, { "content-encoding": "gzip" }, 413, /more than 20 MiB/],
  ["too many objects", `{"resourceSpans":[${"{},".repeat(1_100_000)}{}]}`, {}, 413, /1,000,000 fields/],
  ["too many protobuf fields", Buffer.alloc(2_200_000, Buffer.of(10, 0)), PROTOBUF, 413, /1,000,000 fields/],
])("refuses %s with the reason, and goes on", async (_, body, headers, status, reason) => {
  const collector = await start();
  const response = await post(collector, "traces", body, headers);
  expect(response.status).toBe(status);
  expect(await response.text()).toMatch(reason);
  expect(collector.warnings).toEqual([expect.stringMatching(reason)]);
  expect((await post(collector, "traces", requests(order()).traces)).status).toBe(200);
});

test("refuses a streamed body once it passes the limit", async () => {
  const { url } = await start();
  const options = {
    method: "POST",
    headers: { ...PROTOBUF, connection: "keep-alive" },
    body: Buffer.alloc(21 * 2 ** 20),
  };
  expect(await statusOf(`${url}/v1/logs`, options)).toBe(413);
});

test("leaves out a span with a value nested too deep", async () => {
  const collector = await start();
  const record = span({ id: 1, fields: { deep: "HERE" } });
  const deep = `${'{"arrayValue":{"values":['.repeat(5000)}${"]}}".repeat(5000)}`;
  const body = JSON.stringify(requests([record]).traces).replace('{"stringValue":"HERE"}', deep);
  expect(await (await post(collector, "traces", body)).text()).toMatch(/nested more than 32 deep/);
});

test("answers other methods and paths as HTTP asks", async () => {
  const { url } = await start();
  const response = await fetch(`${url}/v1/traces`);
  expect([response.status, response.headers.get("allow")]).toEqual([405, "POST"]);
  for (const path of ["/v1/other", "/viewer/../collector.js", "/viewer/%2e%2e/collector.js", "/api/traces/1"]) {
    expect(await statusOf(url, { path }), path).toBe(404);
  }
});

test("shows nothing to a page under another name, but takes an exporter's data under any", async () => {
  const { url } = await start();
  for (const host of ["elsewhere.example", "localhost.elsewhere.example", "127.0.0.1.elsewhere.example:80"]) {
    for (const path of ["/", "/api/traces"]) expect(await statusOf(url + path, { headers: { host } })).toBe(403);
  }
  expect(await statusOf(`${url}/api/traces`, { headers: { host: "localhost:9000" } })).toBe(200);
  const headers = { ...PROTOBUF, host: "elsewhere.example" };
  expect(await statusOf(`${url}/v1/traces`, { method: "POST", headers })).toBe(200);
  const fromPage = { ...headers, origin: "http://elsewhere.example" };
  expect(await statusOf(`${url}/v1/traces`, { method: "POST", headers: fromPage })).toBe(403);
});

test("explains a port that is taken", async () => {
  const port = Number(new URL((await start()).url).port);
  await expect(startCollector({ port })).rejects.toThrow(`Port ${port} is in use`);
});

test("closes despite a stalled sender, and can still be read", async () => {
  const collector = await start(order());
  const headers = { ...PROTOBUF, expect: "100-continue" };
  const stalled = request(`${collector.url}/v1/traces`, { method: "POST", headers }).on("error", () => {});
  await once(stalled, "continue");
  await Promise.all([collector.close(), collector[Symbol.asyncDispose]()]);
  expect(collector.trace(traceId(1)).spans).toHaveLength(10);
  expect(collector.warnings).toEqual([]);
});
