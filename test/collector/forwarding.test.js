import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { startCollector } from "lyceum/collector";
import { expect, onTestFinished, test } from "vitest";
import { collectors } from "./fixtures/collectors.js";
import { order, post, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);

/** An endpoint that keeps what it gets, and lets `answer` reply. */
async function backend(answer) {
  const received = [];
  const server = createServer(async (request, response) => {
    received.push({ path: request.url, headers: request.headers, body: await buffer(request) });
    answer(response, received);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, received };
}

test("has passed everything on by the time it is closed", async () => {
  const second = await start();
  const first = await start(order(), { forward: second.url });
  await first.close();
  expect(second.trace(traceId(1))).toEqual(first.trace(traceId(1)));
});

test("forwards metrics unchanged, with its headers, and tries again when asked to", async () => {
  const { url, received } = await backend((response, { length }) => response.writeHead(length < 2 ? 503 : 200).end());
  const collector = await start([], { forward: `${url}/otlp/`, forwardHeaders: { "x-key": "k" } });
  const body = gzipSync('{"resourceMetrics":[{}]}');
  await post(collector, "metrics", body, { "content-encoding": "gzip" });
  await expect.poll(() => received.length).toBe(2);
  expect(received[1]).toMatchObject({
    path: "/otlp/v1/metrics",
    body,
    headers: { "x-key": "k", "content-encoding": "gzip" },
  });
  expect([collector.traces(), collector.warnings]).toEqual([[], []]);
});

test("does not repeat a refused request, and says so once", async () => {
  const { url, received } = await backend((response) => response.writeHead(401).end());
  const collector = await start([], { forward: url });
  for (let n = 0; n < 3; n++) await post(collector, "traces", {});
  await collector.close();
  expect(received).toHaveLength(3);
  expect(collector.warnings).toEqual([
    `Can't forward to ${url}: it answered 401 to /v1/traces.`,
    `Did not forward 3 requests to ${url}.`,
  ]);
});

test("is held up neither in receiving nor in closing by an endpoint that never answers", async () => {
  const { url } = await backend(() => {});
  const collector = await start(order(), { forward: url });
  expect(collector.traces()).toHaveLength(1);
  await collector.close();
  expect(collector.warnings.at(-1)).toBe(`Did not forward 2 requests to ${url}.`);
});

test("stops a request that comes back round", async () => {
  const { url, received } = await backend(async (response, [{ headers }]) => {
    await post(collector, "traces", {}, { via: headers.via });
    response.end();
  });
  const collector = await start([], { forward: url });
  await post(collector, "traces", {});
  await expect.poll(() => collector.warnings.join()).toMatch(/leads back to this collector/);
  expect(received).toHaveLength(1);
});

test("refuses an endpoint that is no HTTP URL", async () => {
  await expect(startCollector({ forward: "localhost:4318" })).rejects.toThrow(/http or https URL/);
});
