import { createRequire } from "node:module";
import { HttpInstrumentation } from "@opentelemetry/instrumentation-http";
import { AlwaysOffSampler, SamplingDecision } from "@opentelemetry/sdk-trace";
import { connect } from "lyceum";
import { startTelemetry } from "lyceum/instrumentation";
import { describe, expect, onTestFinished, test } from "vitest";
import { Worker } from "./fixtures/agents.js";
import { emitSpans, startHere } from "./fixtures/in-process.js";
import { useNats } from "./fixtures/nats.js";
import { startSink } from "./fixtures/sink.js";

const connection = useNats();

describe("options", () => {
  test.each(["http/protobuf", "grpc"])("headers add to the variable's and win over them (%s)", async (protocol) => {
    const sink = await startSink({ grpc: protocol === "grpc" });
    const env = { OTEL_EXPORTER_OTLP_HEADERS: "x-team=light%20blue,authorization=old" };
    const telemetry = startHere({ endpoint: sink.url, protocol, headers: { Authorization: "Bearer a=,b" } }, env);
    emitSpans(1);
    await telemetry.flush();
    expect(sink.requests[0].headers).toMatchObject({ "x-team": "light blue", authorization: "Bearer a=,b" });
  });

  test("headers go to their own call's endpoint alone, also when an earlier call has opened it", async () => {
    const [ours, other] = [await startSink(), await startSink()];
    const first = startHere({ endpoint: ours.url });
    emitSpans(1);
    onTestFinished(startTelemetry({ endpoint: ours.url, headers: { "x-key": "k" } }).shutdown);
    onTestFinished(startTelemetry({ endpoint: other.url }).shutdown);
    emitSpans(1);
    await first.flush();
    const keys = (sink) =>
      sink.requests.filter(({ signal }) => signal === "traces").map(({ headers }) => headers["x-key"]);
    expect([keys(ours), keys(other), ours.spans.length]).toEqual([["k"], [undefined], 2]);
  });

  test("headers, resource attributes and a sampling ratio follow an agent into its thread", async () => {
    const sink = await startSink();
    const options = { headers: { "x-key": "k" }, resourceAttributes: { team: "red", shard: 3 }, sampler: 0 };
    const telemetry = startHere({ endpoint: sink.url, ...options }, { OTEL_RESOURCE_ATTRIBUTES: "team=blue,zone=a" });
    const manager = await connect(connection());
    onTestFinished(() => manager.close());
    const worker = await manager.launch(Worker, { executor: "thread" });
    await worker.work("it");
    await manager.close();
    await telemetry.shutdown();
    const { resource } = sink.logs.find(({ body }) => body === "working on it");
    expect(resource).toMatchObject({ team: "red", shard: 3, zone: "a", "thread.id": expect.any(Number) });
    expect(new Set(sink.requests.map(({ headers }) => headers["x-key"]))).toEqual(new Set(["k"]));
    expect(sink.spans).toEqual([]);
  });

  test("the sampler of a later call holds until that call is shut down", async () => {
    const sink = await startSink();
    const first = startHere({ endpoint: sink.url, sampler: 1 }, { OTEL_TRACES_SAMPLER: "always_off" });
    emitSpans(1);
    const second = startTelemetry({ endpoint: false, sampler: new AlwaysOffSampler() });
    emitSpans(2);
    await second.shutdown();
    emitSpans(4);
    await first.flush();
    expect(sink.spans).toHaveLength(5);
  });

  test("a sampler object sees a call's attributes, and the spans have the same under any sampler", async () => {
    const sink = await startSink();
    const telemetry = startHere({ endpoint: sink.url, sampler: 1 });
    const manager = await connect(connection());
    onTestFinished(() => manager.close());
    const worker = await manager.launch(Worker, { id: "watched" });
    await worker.work("first");
    const shouldSample = (_parent, _traceId, _name, _kind, attributes) => ({
      decision:
        attributes["lyceum.agent.id"] === "watched" ? SamplingDecision.RECORD_AND_SAMPLED : SamplingDecision.NOT_RECORD,
    });
    onTestFinished(startTelemetry({ endpoint: false, sampler: { shouldSample } }).shutdown);
    await worker.work("second");
    await telemetry.flush();
    const call = { "rpc.system.name": "lyceum", "rpc.method": "Worker/work", "lyceum.agent.id": "watched" };
    const calls = sink.spans.filter(({ name }) => name === "Worker/work");
    expect(calls).toMatchObject(Array(4).fill({ attributes: { ...call, "lyceum.call.source": expect.any(String) } }));
  });

  test("an instrumentation reports until shutdown, and not of the export itself", async () => {
    const [sink, site] = [await startSink(), await startSink({ answer: () => 204 })];
    const first = startHere({ endpoint: sink.url });
    const instrumentations = [new HttpInstrumentation({ disableIncomingRequestInstrumentation: true })];
    const get = () =>
      new Promise((resolve) =>
        createRequire(import.meta.url)("http").get(site.url, (response) => response.resume().on("close", resolve)),
      );
    for (const expected of [1, 2]) {
      const second = startTelemetry({ endpoint: false, instrumentations });
      await get();
      await first.flush();
      await second.shutdown();
      await get();
      await first.flush();
      expect(sink.spans.map(({ name }) => name)).toEqual(Array(expected).fill("GET"));
    }
  });

  test.each([
    { headers: "authorization=abc" },
    { headers: { authorization: undefined } },
    { headers: { "a b": "c" } },
    { headers: { a: "line\nbreak" } },
    { headers: new Headers({ a: "b" }) },
    { resourceAttributes: { a: { nested: 1 } } },
    { sampler: 10 },
    { sampler: "always_on" },
    { instrumentations: [HttpInstrumentation] },
  ])("%o is refused", (options) => {
    expect(() => startTelemetry({ endpoint: false, ...options })).toThrow(`${Object.keys(options)[0]} must be`);
  });
});

describe("variables", () => {
  test.each([
    ["OTEL_SDK_DISABLED", "1"],
    ["OTEL_LOG_LEVEL", "loud"],
    ["OTEL_RESOURCE_ATTRIBUTES", "team=blue,zone"],
    ["OTEL_TRACES_SAMPLER", "xray"],
    ["OTEL_TRACES_SAMPLER_ARG", "0"],
    ["OTEL_PROPAGATORS", "xray"],
    ["OTEL_TRACES_EXPORTER", "zipkin"],
    ["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "collector"],
    ["OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "http"],
    ["OTEL_EXPORTER_OTLP_HEADERS", "authorization: Bearer hunter2"],
    ["OTEL_EXPORTER_OTLP_TRACES_HEADERS", "authorization: Basic hunter2=="],
    ["OTEL_EXPORTER_OTLP_LOGS_HEADERS", "a=hunter2%0A"],
    ["OTEL_EXPORTER_OTLP_COMPRESSION", "zstd"],
    ["OTEL_EXPORTER_OTLP_TIMEOUT", "10s"],
    ["OTEL_EXPORTER_OTLP_INSECURE", "yes"],
    ["OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "rate"],
    ["OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION", "base2_exponential_bucket_histogram"],
    ["OTEL_METRICS_EXEMPLAR_FILTER", "trace_based"],
    ["OTEL_METRIC_EXPORT_INTERVAL", "-1"],
    ["OTEL_BSP_SCHEDULE_DELAY", "9999999999"],
    ["OTEL_SPAN_LINK_COUNT_LIMIT", "1.5"],
    ["OTEL_CONFIG_FILE", "otel.yaml"],
    ["OTEL_NODE_RESOURCE_DETECTORS", "all"],
    ["OTEL_EXPORTER_PROMETHEUS_PORT", "9464"],
    ["OTEL_SERVICENAME", "shop"],
  ])("%s=%s gets one warning, and the default holds", async (name, value) => {
    const sink = await startSink();
    const telemetry = startHere({}, { OTEL_EXPORTER_OTLP_ENDPOINT: sink.url, [name]: value });
    emitSpans(1);
    await telemetry.flush();
    expect(telemetry.warnings()).toEqual([expect.stringContaining(name)]);
    expect(telemetry.warnings()[0]).not.toContain("hunter2");
    expect(sink.spans).toHaveLength(1);
    expect(sink.spans[0].resource).not.toHaveProperty("team");
  });

  test("good values in any case, and the variables of other programs, get none", async () => {
    const sink = await startSink();
    const telemetry = startHere(
      {},
      {
        OTEL_EXPORTER_OTLP_ENDPOINT: sink.url,
        OTEL_EXPORTER_OTLP_COMPRESSION: "GZIP",
        OTEL_EXPORTER_OTLP_TIMEOUT: "0",
        OTEL_SDK_DISABLED: "False",
        OTEL_RESOURCE_ATTRIBUTES: " team = light%20blue,service.name=shop,",
        OTEL_SEMCONV_STABILITY_OPT_IN: "http",
        OTEL_PYTHON_LOG_CORRELATION: "true",
        OTEL_COLLECTOR_SERVICE_HOST: "collector",
        OTEL_COLLECTOR_PORT_4317_TCP_PROTO: "tcp",
      },
    );
    emitSpans(1);
    await telemetry.flush();
    expect(telemetry.warnings()).toEqual([]);
    expect(sink.requests[0].headers["content-encoding"]).toBe("gzip");
    expect(sink.spans[0].resource).toMatchObject({ team: "light blue", "service.name": "shop" });
  });
});
