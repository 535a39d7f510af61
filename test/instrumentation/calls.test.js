import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/processes.js";
import { useNats } from "./fixtures/nats.js";
import { fixture, readJsonLines, readLogFolder, run } from "./fixtures/programs.js";
import { absentUrl, startSink } from "./fixtures/sink.js";

const SERVER = 2;
const CLIENT = 3;
const connection = useNats();

async function launch(plan, env, nodeOptions) {
  const { result, stderr, code } = await run("launcher.js", { connection: connection(), ...plan }, env, nodeOptions);
  expect(code, stderr).toBe(0);
  return { ...result, stderr };
}

test.each(["process", "thread"])("a call to a %s is one trace, with each log record on its span", async (executor) => {
  const sink = await startSink();
  const options = { serviceName: "shop", endpoint: sink.url, logLevel: "debug" };
  const { traceId, tenant, pid, launcher, id, stderr } = await launch({ options, executor });
  expect([tenant, stderr]).toEqual(["north, and ü", ""]);

  const spans = sink.spans.filter((span) => span.traceId === traceId);
  const childOf = (parent) => spans.find((span) => span.parentSpanId === parent?.spanId);
  const request = childOf(undefined);
  const client = childOf(request);
  const server = childOf(client);
  const step = childOf(server);
  expect(spans).toHaveLength(4);
  expect([request, client, server, step]).toMatchObject([
    { name: "request", resource: { "process.pid": launcher } },
    { name: "Worker/work", kind: CLIENT, scope: "lyceum", resource: { "process.pid": launcher } },
    { name: "Worker/work", kind: SERVER, scope: "lyceum", resource: { "process.pid": pid, "service.name": "shop" } },
    { name: "step of order", scope: "Worker", resource: { "process.pid": pid } },
  ]);
  expect(pid === launcher).toBe(executor === "thread");
  expect(new Set(spans.map((span) => span.resource["service.instance.id"])).size).toBe(2);

  // An export groups records by their scope.
  const inOrder = sink.logs.toSorted((a, b) => Number(BigInt(a.timeUnixNano) - BigInt(b.timeUnixNano)));
  const logsOn = (span) => inOrder.filter((record) => record.traceId === traceId && record.spanId === span.spanId);
  const said = (span) => logsOn(span).map((record) => record.attributes["lyceum.call.state"] ?? record.body);
  expect([request, client, server, step].map(said)).toEqual([
    ["asking"],
    ["start", "sent", "success"],
    ["execute_start", "working on order", "detail of order", "execute_success"],
    ["inside order"],
  ]);
  expect(logsOn(server).map((record) => record.attributes["lyceum.agent.id"])).toEqual([id, id, id, id]);
});

test("a burst of 10,000 calls loses no span", async () => {
  const sink = await startSink();
  const { right, dropped, stderr } = await launch({
    options: { endpoint: sink.url },
    executor: "process",
    burst: 10_000,
  });
  expect({ right, dropped, stderr }).toEqual({ right: 10_000, dropped: { spans: 0, logs: 0, metrics: 0 }, stderr: "" });
  const calls = sink.spans.filter((span) => span.name === "Worker/add");
  const clients = new Set(calls.filter((span) => span.kind === CLIENT).map((span) => span.spanId));
  const answered = new Set(calls.filter((span) => clients.has(span.parentSpanId)).map((span) => span.parentSpanId));
  expect([calls.length, clients.size, answered.size]).toEqual([20_000, 10_000, 10_000]);
});

test("an absent backend fails no call, and each process warns once", async () => {
  const { right, stderr } = await launch({ options: { endpoint: await absentUrl() }, executor: "process", burst: 50 });
  expect(right).toBe(50);
  expect(stderr.match(/lyceum warn/g)).toHaveLength(2);
});

test.each([
  ["thread", []],
  ["process", []],
  ["thread", ["--import", "lyceum/register"]],
  ["process", ["--import", "lyceum/register"]],
])("handlers and capture follow an agent to a %s, once each, under %j", async (executor, nodeOptions) => {
  const folder = scratchFolder();
  const sink = await startSink();
  const [file, logFolder, path] = ["shop.log", "logs", "provenance.jsonl"].map((name) => join(folder, name));
  const processors = [{ module: fixture("provenance.js"), options: { path } }];
  const options = { console: true, file, processors, capture: true };
  const env = { OTEL_EXPORTER_OTLP_ENDPOINT: sink.url, LYCEUM_LOG_POOL: logFolder };
  const { stderr, pid, threadId } = await launch({ options, executor }, env, nodeOptions);

  const { files, lines } = readLogFolder(logFolder);
  const outputs = [stderr, readFileSync(file, "utf8"), lines, readJsonLines(path), sink.logs];
  expect(outputs.map((output) => JSON.stringify(output).split("working on order").length - 1)).toEqual([1, 1, 1, 1, 1]);
  expect(stderr).not.toContain("detail of");
  expect(files).toHaveLength(2);
  expect(new Set(files.map((name) => join(name, ".."))).size).toBe(1);
  expect(files).toContainEqual(expect.stringMatching(threadId ? `-${pid}-${threadId}.jsonl$` : `-${pid}.jsonl$`));
  expect(readJsonLines(path).filter((line) => line.closed)).toHaveLength(2);
  const server = sink.spans.find((span) => span.name === "Worker/work" && span.kind === SERVER);
  expect(Object.values(server.attributes)).toContain('["order"]');
});
