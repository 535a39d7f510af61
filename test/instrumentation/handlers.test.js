import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { SpanKind, SpanStatusCode } from "@opentelemetry/api";
import { startTelemetry } from "lyceum/instrumentation";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { createLog } from "../../dist/src/telemetry/logs/log.js";
import { tracer } from "../../dist/src/telemetry/scope.js";
import { scratchFolder } from "../support/processes.js";
import { fixture, readJsonLines, readLogFolder, run } from "./fixtures/programs.js";

const log = createLog({ id: "worker-1", type: "Worker" });

function start(options) {
  const telemetry = startTelemetry({ endpoint: false, ...options });
  onTestFinished(() => telemetry.shutdown());
  return telemetry;
}

function watchStderr() {
  const write = vi.spyOn(process.stderr, "write").mockImplementation(() => true);
  onTestFinished(() => write.mockRestore());
  return () => write.mock.calls.map(([text]) => text).join("");
}

describe("the log folder", () => {
  test("holds one flat line for each record and span", async () => {
    const logFolder = scratchFolder();
    const telemetry = start({ serviceName: "shop", pool: logFolder, run: "first" });
    const attributes = { "lyceum.call.id": "c.1", "rpc.method": "Worker/add" };
    const ids = tracer().startActiveSpan("Worker/add", { kind: SpanKind.SERVER, attributes }, (span) => {
      log.warn("low\nstock", { left: 2, ok: false, name: "bolt", time: 5, lyceum_agent_id: "x", "a.b": 1, a_b: 2 });
      span.addEvent("checked", { "by.whom": "me" }).setStatus({ code: SpanStatusCode.ERROR, message: "none left" });
      span.end();
      return { trace_id: span.spanContext().traceId, span_id: span.spanContext().spanId };
    });
    await telemetry.shutdown();

    const { files, lines } = readLogFolder(logFolder);
    const time = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$/);
    const origin = { service: "shop", host: hostname(), pid: process.pid, instance: expect.any(String) };
    const resource = expect.objectContaining({ "process.runtime.name": "nodejs" });
    const common = { v: 1, time, "otel.resource": resource, ...origin, ...ids };
    expect(files).toEqual([join("first", `${hostname()}-${process.pid}.jsonl`)]);
    expect(lines).toEqual([
      {
        ...common,
        ...{
          kind: "log",
          scope: "Worker",
          "otel.severity_number": 13,
          "otel.severity_text": "WARN",
          level: "warn",
          message: "low\nstock",
          lyceum_agent_id: "worker-1",
          lyceum_agent_type: "Worker",
        },
        ...{ left: 2, ok: false, field_name: "bolt", field_time: 5, field_lyceum_agent_id: "x", a_b: 1, field_a_b: 2 },
      },
      {
        ...common,
        ...{
          kind: "span",
          name: "Worker/add",
          scope: "lyceum",
          "otel.scope.version": expect.any(String),
          span_kind: "server",
          duration_ms: expect.any(Number),
          links: [],
        },
        ...{ status: "error", status_message: "none left", events: [{ time, name: "checked", by_whom: "me" }] },
        ...{ lyceum_call_id: "c.1", rpc_method: "Worker/add" },
      },
    ]);
  });

  test("is complete after process.exit", async () => {
    const logFolder = scratchFolder();
    await run("emit.js", { options: { endpoint: false }, count: 3, end: "exit" }, { LYCEUM_LOG_POOL: logFolder });
    expect(readLogFolder(logFolder).lines).toHaveLength(6);
  });
});

describe("console and file", () => {
  test("combine, and keep a message on one line that is safe for a terminal", async () => {
    const file = join(scratchFolder(), "new", "shop.log");
    const plan = { options: { endpoint: false, console: true, file }, message: "a\x1b[2J\nb %s" };
    const { stderr } = await run("emit.js", plan);
    const rest = String.raw`INFO  \[worker-1\] a\\u001b\[2J\\nb %s n=0 trace=[\da-f]{32}\n$`;
    expect(stderr).toMatch(new RegExp(String.raw`^\d\d:\d\d:\d\d\.\d{3} ${rest}`));
    expect(readFileSync(file, "utf8")).toMatch(new RegExp(String.raw`^\S+Z \d+ ${rest}`));
  });

  test("the console is coloured on request", async () => {
    const { stderr } = await run("emit.js", { options: { endpoint: false, console: true } }, { FORCE_COLOR: "1" });
    expect(stderr).toContain("\x1b[36mINFO \x1b[0m");
  });

  test("a file that can't be written gives one warning and a count", () => {
    const stderr = watchStderr();
    const telemetry = start({ file: scratchFolder() });
    log.info("one");
    log.info("two");
    expect(telemetry.dropped().logs).toBe(2);
    expect(stderr().match(/lyceum warn.*EISDIR/g)).toHaveLength(1);
  });

  test("with no handler at all, warnings still reach stderr", () => {
    const stderr = watchStderr();
    start({});
    log.info("quiet");
    log.warn("loud");
    expect(stderr()).toBe("lyceum warn [worker-1]: loud\n");
  });
});

describe("processors", () => {
  test.each([undefined, "slowly"])("the export %s of a module gets records from the first on", async (name) => {
    const path = join(scratchFolder(), "provenance.jsonl");
    const processors = [{ module: fixture("provenance.js"), export: name, options: { path } }];
    await run("emit.js", { options: { endpoint: false, processors } });
    expect(readJsonLines(path)).toMatchObject([{ message: "working", agent: "worker-1" }, { closed: true }]);
  });

  test("can change a record before the other handlers see it", async () => {
    const processors = [{ module: fixture("provenance.js"), export: "masking" }];
    const { stderr } = await run("emit.js", {
      options: { endpoint: false, console: true, processors },
      message: "pin 1234",
    });
    expect(stderr).toContain("pin ####");
  });

  test.each([
    [{ module: "./no-such-file.js" }, /no-such-file\.js.*failed to load/],
    [{ module: fixture("provenance.js"), export: "absent" }, /no export "absent"/],
  ])("a module that can't be used is explained, and the program goes on", async (processor, explanation) => {
    const { stderr, code } = await run("emit.js", {
      options: { endpoint: false, console: true, processors: [processor] },
    });
    expect(code).toBe(0);
    expect(stderr).toMatch(explanation);
    expect(stderr).toContain("working");
  });

  test("one that throws, rejects or never ends harms neither the caller nor the others", async () => {
    const stderr = watchStderr();
    vi.stubEnv("LYCEUM_TELEMETRY_EXIT_TIMEOUT", "20");
    onTestFinished(() => vi.unstubAllEnvs());
    const seen = [];
    const telemetry = start({
      processors: [
        { onEmit: () => JSON.parse("{") },
        { onEmit: () => Promise.reject(new Error("later")), shutdown: () => new Promise(() => {}) },
        { onEmit: (record) => seen.push(record.body) },
      ],
    });
    log.info("one");
    await telemetry.shutdown();
    expect(seen).toEqual(["one"]);
    expect(telemetry.dropped().logs).toBe(2);
    expect(stderr().match(/lyceum warn/g)).toHaveLength(1);
  });
});

test.each([
  [{ servicename: "shop" }, /no option "servicename"; it takes serviceName/],
  [{ endpoint: "localhost:4318" }, /endpoint must be an http or https URL/],
  [{ logLevel: "loud" }, /logLevel must be "debug"/],
  [{ run: "../up" }, /run must be a folder name/],
  [{ processors: [{}] }, /processors must be a list/],
  [{ processors: [{ module: "./a.js", options: { fn() {} } }] }, /must be JSON data/],
  [{ capture: { redact: [/a/] } }, /capture.redact must be a list of names/],
  [{ capture: { maxLength: 1e9 } }, /capture.maxLength must be/],
])("startTelemetry refuses %o", (options, message) => {
  expect(() => start(options)).toThrow(message);
});
