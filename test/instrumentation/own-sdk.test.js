import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { useNats } from "./fixtures/nats.js";
import { fixture, start } from "./fixtures/programs.js";
import { startSink } from "./fixtures/sink.js";

const TRACE = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER = "00f067aa0ba902b7";
const PRELOAD = ["--import", new URL("fixtures/own-sdk.js", import.meta.url).href];
const connection = useNats();

/** Sends one request through the service. `sent` are the headers of the request that its agent then made. */
async function serveOne({ executor, nodeOptions = [], env, headers = { traceparent: `00-${TRACE}-${CALLER}-01` } }) {
  const sink = await startSink();
  const echo = createServer((request, response) => response.end(JSON.stringify(request.headers)));
  await once(echo.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void echo.close());
  const plan = { connection: connection(), executor, upstream: `http://127.0.0.1:${echo.address().port}` };
  const service = start([...nodeOptions, fixture("service.js"), JSON.stringify(plan)], {
    OTEL_EXPORTER_OTLP_ENDPOINT: sink.url,
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_SERVICE_NAME: "shop",
    ...env,
  });
  await expect.poll(() => service.stdout || service.stderr).toMatch(/^\d+\n/);
  const sent = await (await fetch(`http://127.0.0.1:${Number(service.stdout)}`, { headers })).json();
  expect(await service.ended).toMatchObject({ code: 0, stderr: "" });
  return { sink, sent };
}

/** The spans of the trace, from the incoming request down. */
function chain(sink) {
  const spans = [];
  for (let parent = CALLER; ; parent = spans.at(-1).spanId) {
    const next = sink.spans.find((span) => span.traceId === TRACE && span.parentSpanId === parent);
    if (!next) return spans;
    spans.push(next);
  }
}

test.each([
  ["an inline agent, with the SDK started last", { executor: "inline" }, 1],
  ["a child process, with the SDK preloaded", { executor: "process", nodeOptions: PRELOAD }, 2],
  ["a thread, with the SDK preloaded", { executor: "thread", nodeOptions: PRELOAD }, 1],
  [
    "a child process, with the SDK in NODE_OPTIONS",
    { executor: "process", env: { NODE_OPTIONS: PRELOAD.join(" ") } },
    2,
  ],
])("HTTP in, a call to %s, and HTTP out are one trace", async (_name, setting, processes) => {
  const { sink, sent } = await serveOne(setting);
  const spans = chain(sink);
  expect(spans.map((span) => span.name)).toEqual(["GET", "Worker/fetch", "Worker/fetch", "GET"]);
  expect(new Set(spans.map((span) => span.resource["process.pid"])).size).toBe(processes);
  expect(sent.traceparent).toBe(`00-${TRACE}-${spans[3].spanId}-01`);
  expect(sink.logs).toMatchObject([{ body: "fetching", traceId: TRACE, spanId: spans[2].spanId }]);
  expect(sink.metrics.map((metric) => metric.name)).toEqual(
    expect.arrayContaining(["rpc.client.call.duration", "rpc.server.call.duration"]),
  );
});

test("the service's sampler decides, and an unsampled trace still travels", async () => {
  const env = { OTEL_TRACES_SAMPLER: "always_off" };
  const { sink, sent } = await serveOne({ executor: "process", nodeOptions: PRELOAD, env });
  expect(sink.spans).toEqual([]);
  expect(sent.traceparent).toMatch(new RegExp(`^00-${TRACE}-\\w{16}-00$`));
  expect(sink.logs).toMatchObject([{ body: "fetching", traceId: TRACE }]);
});

test("the service's propagator carries the trace", async () => {
  const env = { OTEL_PROPAGATORS: "b3multi" };
  const headers = { "x-b3-traceid": TRACE, "x-b3-spanid": CALLER, "x-b3-sampled": "1" };
  const { sink, sent } = await serveOne({ executor: "process", nodeOptions: PRELOAD, env, headers });
  expect(chain(sink)).toHaveLength(4);
  expect([sent["x-b3-traceid"], sent.traceparent]).toEqual([TRACE, undefined]);
});
