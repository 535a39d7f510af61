import { fileURLToPath } from "node:url";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { startNats } from "../../dist/testing/nats.js";
import { startJaeger, startOtelCollector } from "../support/jaeger.js";
import { scratchFolder, startLyceum, startNode } from "../support/processes.js";

const demo = fileURLToPath(new URL("../../examples/demo/main.js", import.meta.url));
let jaeger;
let server;

beforeAll(async () => {
  [jaeger, server] = await Promise.all([startJaeger(), startNats()]);
});
afterAll(() => Promise.all([jaeger?.stop(), server?.stop()]));

const CALLS = [
  ["Coordinator/survey", 1],
  ["Reader/read", 3],
  ["Indexer/index", 1],
  ["Indexer/keywords", 1],
  ["Indexer/closestPair", 1],
];
const SPAN_NAMES = CALLS.flatMap(([name, count]) => Array(2 * count).fill(name)).sort();

/** Runs the demo on two files and a missing one, and gives its trace once all of it is in Jaeger. */
async function surveyAs(service, env) {
  const base = scratchFolder({ "owls.md": "Owls hunt mice at night.", "cats.md": "Cats hunt mice." });
  const args = ["--import", "lyceum/register", demo, "--base", base, "owls.md", "cats.md", "missing.md"];
  const result = await startNode(args, {
    env: { NATS_URL: server.url, NATS_TOKEN: server.token, OTEL_SERVICE_NAME: service, ...env },
  }).ended;
  // An export that Jaeger refused would be a warning here.
  expect(result).toMatchObject({ code: 1, stdout: expect.stringContaining("Most alike"), stderr: "" });

  const traces = () => jaeger.traces(service, "Coordinator/survey");
  await expect
    .poll(async () => (await traces()).map((spans) => spans.map(({ name }) => name).sort()))
    .toEqual([SPAN_NAMES]);
  return (await traces())[0];
}

const ofKind = (spans, kind) => spans.filter(({ tags }) => tags["span.kind"] === kind);

test.each(["http/protobuf", "http/json", "grpc"])("the demo is one trace over %s", async (protocol) => {
  const spans = await surveyAs(`demo-${protocol}`, {
    OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
    OTEL_EXPORTER_OTLP_ENDPOINT: protocol === "grpc" ? jaeger.otlpGrpc : jaeger.otlpHttp,
  });
  const parentOf = (span) => spans.find(({ id }) => id === span.parentId);
  const nested = ofKind(spans, "client").filter(({ parentId }) => parentId);

  expect(new Set(spans.map(({ resource }) => resource["process.pid"])).size).toBe(3);
  expect(spans.filter(({ parentId }) => !parentId)).toMatchObject([{ name: "Coordinator/survey" }]);
  expect(nested).toHaveLength(6);
  for (const span of nested) {
    expect(parentOf(span)).toMatchObject({ name: "Coordinator/survey", tags: { "span.kind": "server" } });
  }
  for (const { name, tags, ...span } of ofKind(spans, "server")) {
    expect(tags).toMatchObject({ "rpc.system.name": "lyceum", "rpc.method": name, "otel.scope.name": "lyceum" });
    expect(parentOf(span).tags).toMatchObject({ "span.kind": "client", "lyceum.call.id": tags["lyceum.call.id"] });
  }
  const failure = { name: "Reader/read", tags: { "otel.status_description": expect.stringContaining("missing.md") } };
  expect(spans.filter(({ tags }) => tags.error)).toMatchObject([failure, failure]);
  expect(spans.flatMap(({ events }) => events).filter(({ event }) => event === "indexed")).toEqual([]);
});

describe("one run of the demo", () => {
  let spans;
  beforeEach(async () => {
    spans ??= await surveyAs("demo", { OTEL_EXPORTER_OTLP_ENDPOINT: jaeger.otlpHttp });
  });

  test("is a map of its agents, the inline one too", async () => {
    const links = async () => {
      const { data } = JSON.parse(await jaeger.get(`/api/dependencies?endTs=${Date.now() + 1000}&lookback=3600000`));
      return data.map(({ parent, child }) => `${parent} → ${child}`).filter((link) => !link.startsWith("demo-"));
    };
    await expect
      .poll(async () => (await links()).sort())
      .toEqual(["Coordinator → Indexer", "Coordinator → Reader", "demo → Coordinator"]);
  });

  test("is found by the searches that the docs recommend", async () => {
    const { traceId, tags } = spans.find((span) => span.service === "Reader" && span.tags.error);
    const found = async (service, query) =>
      (await jaeger.traces(service, undefined, query)).map(([span]) => span.traceId);
    expect(await found("Reader", { error: "true" })).toContain(traceId);
    expect(await found("Indexer", { error: "true" })).toEqual([]);
    for (const key of ["lyceum.agent.id", "lyceum.call.id"]) {
      expect(await found("Reader", { [key]: tags[key] })).toContain(traceId);
    }
  });

  test("is the same timeline from Jaeger's download and from its v3 API", async () => {
    const { traceId } = spans[0];
    const download = JSON.stringify(JSON.parse(await jaeger.get(`/api/traces/${traceId}`)), null, 2);
    const cwd = scratchFolder({ "download.json": download, "v3.json": await jaeger.get(`/api/v3/traces/${traceId}`) });
    const read = async (file) => {
      const { stdout, stderr, code } = await startLyceum(["timeline", file, "--json"], { cwd }).ended;
      expect({ stderr, code }).toEqual({ stderr: "", code: 0 });
      return JSON.parse(stdout).traces;
    };
    const [fromDownload, fromV3] = await Promise.all([read("download.json"), read("v3.json")]);
    expect(fromDownload).toMatchObject([{ id: traceId, name: "Coordinator/survey", spanCount: 14, errorCount: 2 }]);
    // Jaeger's own format cuts starts and durations to whole microseconds.
    const toMicroseconds = (_key, value) => (typeof value === "number" ? expect.closeTo(value, 2) : value);
    expect(fromDownload).toEqual(JSON.parse(JSON.stringify(fromV3), toMicroseconds));
  });
});

test("with LYCEUM_SPAN_EVENTS, log records of every process arrive as events on their spans", async () => {
  const spans = await surveyAs("demo-events", {
    OTEL_EXPORTER_OTLP_ENDPOINT: jaeger.otlpHttp,
    LYCEUM_SPAN_EVENTS: "true",
  });
  const events = ofKind(spans, "server").flatMap(({ name, events }) => events.map((event) => ({ on: name, ...event })));
  expect(events).toEqual(
    expect.arrayContaining([
      expect.objectContaining({ on: "Reader/read", event: "read", path: "owls.md", words: 5 }),
      expect.objectContaining({ on: "Reader/read", event: "read", path: "cats.md", words: 3 }),
      expect.objectContaining({ on: "Indexer/index", event: "indexed", documents: 2 }),
      expect.objectContaining({ on: "Coordinator/survey", event: "going on without a file", path: "missing.md" }),
    ]),
  );
});

test("the OpenTelemetry Collector configuration passes traces on, and prints logs and metrics", async () => {
  const collector = await startOtelCollector(jaeger);
  onTestFinished(collector.stop);
  await surveyAs("demo-relayed", { OTEL_EXPORTER_OTLP_ENDPOINT: collector.otlpHttp });
  await expect.poll(collector.log).toContain("going on without a file");
  await expect.poll(collector.log).toContain("rpc.server.call.duration");
});
