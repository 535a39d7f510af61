import { hostname } from "node:os";
import { describe, expect, test } from "vitest";
import { run } from "./fixtures/programs.js";
import { absentUrl, startSink } from "./fixtures/sink.js";

const REGISTER = ["--import", "lyceum/register"];
const warnings = (stderr) => stderr.split("\n").filter((line) => line.startsWith("lyceum warn"));

describe("the standard variables", () => {
  test.each([
    ["http/protobuf", "application/x-protobuf", "content-encoding"],
    ["http/json", "application/json", "content-encoding"],
    ["grpc", "application/grpc", "grpc-encoding"],
  ])("%s carries all three signals, with headers and compression", async (protocol, type, encoding) => {
    const sink = await startSink({ grpc: protocol === "grpc" });
    const { stderr } = await run(
      "emit.js",
      { options: {} },
      {
        OTEL_EXPORTER_OTLP_ENDPOINT: sink.url,
        OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
        OTEL_EXPORTER_OTLP_HEADERS: "x-team=blue",
        OTEL_EXPORTER_OTLP_COMPRESSION: "gzip",
      },
    );
    expect(stderr).toBe("");
    expect(sink.requests.map((request) => request.signal).sort()).toEqual(["logs", "metrics", "traces"]);
    for (const { headers } of sink.requests) {
      expect(headers).toMatchObject({ "content-type": type, "x-team": "blue", [encoding]: "gzip" });
    }
    expect(sink.logs).toMatchObject([{ body: "working", spanId: sink.spans[0].spanId }]);
  });

  test("the default is protobuf, and no other protocol's exporter is loaded", async () => {
    const sink = await startSink();
    const { result } = await run("emit.js", { options: { endpoint: sink.url } }, { OTEL_METRICS_EXPORTER: "none" });
    expect(result.exporters).toEqual(["exporter-logs-otlp-proto"]);
    expect(sink.requests.map((request) => request.path).sort()).toEqual(["/v1/logs", "/v1/traces"]);
  });

  test("a signal's own endpoint is used as it is, and the common one gets the path", async () => {
    const sink = await startSink();
    const env = {
      OTEL_EXPORTER_OTLP_ENDPOINT: `${sink.url}/base/`,
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${sink.url}/my-traces`,
    };
    await run("emit.js", { options: {} }, env);
    const paths = sink.requests.map((request) => request.path);
    expect(paths.sort()).toEqual(["/base/v1/logs", "/base/v1/metrics", "/my-traces"]);
  });

  test("the sampler thins the spans and leaves the logs", async () => {
    const sink = await startSink();
    const env = { OTEL_TRACES_SAMPLER: "parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG: "0.1" };
    await run("emit.js", { options: { endpoint: sink.url }, count: 2000 }, env);
    expect(sink.spans.length).toBeGreaterThan(100);
    expect(sink.spans.length).toBeLessThan(320);
    expect(sink.logs).toHaveLength(2000);
  });

  test("OTEL_SDK_DISABLED loads and sends nothing", async () => {
    const sink = await startSink();
    const { result, code } = await run("emit.js", { options: { endpoint: sink.url } }, { OTEL_SDK_DISABLED: "true" });
    expect({ code, exporters: result.exporters, requests: sink.requests }).toEqual({
      code: 0,
      exporters: [],
      requests: [],
    });
  });

  test("a bad value is named once and the program goes on", async () => {
    const sink = await startSink();
    const env = { OTEL_EXPORTER_OTLP_PROTOCOL: "smoke", OTEL_BSP_MAX_QUEUE_SIZE: "lots", OTEL_TRACES_SAMPLER: "dice" };
    const { stderr } = await run("emit.js", { options: { endpoint: sink.url } }, env);
    expect(
      warnings(stderr)
        .map((line) => line.match(/OTEL_\w+/)[0])
        .sort(),
    ).toEqual(Object.keys(env).sort());
    expect(sink.spans).toHaveLength(1);
  });

  test("the resource tells the process apart and holds nothing of the command line", async () => {
    const sink = await startSink();
    const plan = { options: { endpoint: sink.url }, password: "hunter2" };
    await run("emit.js", plan, { OTEL_SERVICE_NAME: "shop", OTEL_RESOURCE_ATTRIBUTES: "team=blue" });
    const { resource } = sink.spans[0];
    expect(resource).toMatchObject({
      "service.name": "shop",
      "service.instance.id": expect.stringMatching(/^[\da-f-]{36}$/),
      "host.name": hostname(),
      "process.pid": expect.any(Number),
      team: "blue",
    });
    expect(JSON.stringify(resource)).not.toMatch(/hunter2|emit\.js/);
  });
});

describe("losses", () => {
  test("a full queue drops a counted number, and says so", async () => {
    const sink = await startSink();
    const plan = { options: { endpoint: sink.url, protocol: "http/json" }, count: 250 };
    const env = { OTEL_BSP_MAX_QUEUE_SIZE: "100", OTEL_BSP_MAX_EXPORT_BATCH_SIZE: "25" };
    const { result, stderr } = await run("emit.js", plan, env);
    expect(sink.spans).toHaveLength(100);
    expect(sink.requests.filter((request) => request.signal === "traces")).toHaveLength(4);
    expect(result.dropped).toEqual({ spans: 150, logs: 0, metrics: 0 });
    expect(warnings(stderr)).toEqual([expect.stringContaining("OTEL_BSP_MAX_QUEUE_SIZE")]);
    expect(stderr).toContain("150 spans");
  });

  test("a backend that is busy at first loses nothing", async () => {
    let refusals = 0;
    const sink = await startSink({ answer: ({ signal }) => (signal === "traces" && refusals++ < 2 ? 503 : undefined) });
    const { stderr } = await run("emit.js", { options: { endpoint: sink.url }, count: 5 });
    expect({ stderr, spans: sink.spans.length }).toEqual({ stderr: "", spans: 5 });
  });

  test("a backend that keeps refusing gives one warning, and the totals at the end", async () => {
    const sink = await startSink({ answer: () => 401 });
    const plan = { options: { endpoint: sink.url }, count: 2000, awaitLoss: true };
    const { stderr } = await run("emit.js", plan, { OTEL_BSP_SCHEDULE_DELAY: "1" });
    expect(warnings(stderr)).toEqual([expect.stringContaining("HTTP 401")]);
    expect(stderr).toContain("2000 spans, 2000 log records");
  });

  test.each([
    ["refuses the credentials", { answer: () => 403 }, {}, "OTEL_EXPORTER_OTLP_HEADERS"],
    ["has no such path", { answer: () => 404 }, {}, "OTEL_LOGS_EXPORTER=none"],
    ["speaks gRPC, not HTTP", { grpc: true }, {}, "OTEL_EXPORTER_OTLP_PROTOCOL"],
    ["speaks HTTP, not gRPC", {}, { protocol: "grpc" }, "OTEL_EXPORTER_OTLP_PROTOCOL"],
    ["has no TLS", {}, { scheme: "https" }, "try http://"],
  ])("the warning about a backend that %s names the fix", async (_, backend, { protocol, scheme = "http" }, fix) => {
    const endpoint = (await startSink(backend)).url.replace("http", scheme);
    const { stderr } = await run("emit.js", { options: { endpoint, protocol } });
    expect(warnings(stderr)).toEqual([expect.stringContaining(fix)]);
  });

  // The exporters' own timeout is far beyond the test's, so a process that waited for it would fail the test.
  const patient = {
    OTEL_EXPORTER_OTLP_TIMEOUT: "600000",
    OTEL_BSP_EXPORT_TIMEOUT: "600000",
    OTEL_METRIC_EXPORT_TIMEOUT: "600000",
    OTEL_METRIC_EXPORT_INTERVAL: "600000",
    LYCEUM_TELEMETRY_EXIT_TIMEOUT: "500",
  };

  test.each([
    ["absent", "http/protobuf", "shutdown"],
    ["absent", "http/protobuf", "natural"],
    ["absent", "grpc", "shutdown"],
    ["silent", "http/protobuf", "shutdown"],
    ["silent", "http/protobuf", "natural"],
    ["silent", "http/protobuf", "exit"],
    ["silent", "grpc", "shutdown"],
  ])("a backend that is %s on %s gives one warning, and does not hold the end (%s)", async (state, protocol, end) => {
    const silent = () => startSink({ grpc: protocol === "grpc", answer: () => "hang" });
    const endpoint = state === "absent" ? await absentUrl() : (await silent()).url;
    const { stderr, code } = await run("emit.js", { options: { endpoint, protocol }, count: 600, end }, patient);
    expect(code).toBe(end === "exit" ? 3 : 0);
    expect(warnings(stderr)).toEqual([expect.stringContaining(endpoint)]);
    expect(stderr).toContain("600 spans, 600 log records");
  });

  test("a warning shows no credentials of the endpoint", async () => {
    const endpoint = (await absentUrl()).replace("//", "//me:hunter2@");
    const { stderr } = await run("emit.js", { options: { endpoint } });
    expect(warnings(stderr)).toHaveLength(1);
    expect(stderr).not.toContain("hunter2");
  });
});

describe("lyceum/register", () => {
  test.each([
    ["natural", 0],
    ["exit", 3],
    ["throw", 1],
  ])("delivers everything at the end (%s), and keeps the exit code", async (end, code) => {
    const sink = await startSink();
    const ended = await run("emit.js", { count: 700, end }, { OTEL_EXPORTER_OTLP_ENDPOINT: sink.url }, REGISTER);
    expect([ended.code, sink.spans.length, sink.logs.length]).toEqual([code, 700, 700]);
    expect(warnings(ended.stderr)).toEqual([]);
  });

  test("a later startTelemetry adds its name and handlers, and nothing is sent twice", async () => {
    const sink = await startSink();
    const plan = { options: { serviceName: "shop", console: true }, count: 3 };
    const { stderr } = await run("emit.js", plan, { OTEL_EXPORTER_OTLP_ENDPOINT: sink.url }, REGISTER);
    expect(stderr.match(/INFO {2}\[worker-1\] working/g)).toHaveLength(3);
    expect(sink.spans.map((span) => span.resource["service.name"])).toEqual(["shop", "shop", "shop"]);
    expect(sink.logs).toHaveLength(3);
  });

  test("a later startTelemetry with another endpoint feeds both", async () => {
    const [first, second] = [await startSink(), await startSink()];
    const plan = { options: { endpoint: second.url }, count: 3 };
    await run("emit.js", plan, { OTEL_EXPORTER_OTLP_ENDPOINT: first.url }, REGISTER);
    expect([first.spans.length, second.spans.length]).toEqual([3, 3]);
  });
});
