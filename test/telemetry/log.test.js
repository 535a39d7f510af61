import { logs } from "@opentelemetry/api-logs";
import { LoggerProvider } from "@opentelemetry/sdk-logs";
import { createLogger } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { createLog } from "../../dist/src/telemetry/logs/log.js";
import { agentTracer, isTracing, meter } from "../../dist/src/telemetry/scope.js";

// Made before any SDK, and kept across all of them.
const log = createLog({ id: "worker-1", type: "Worker" });
const tracer = agentTracer("Worker");

function capture(options) {
  const telemetry = captureTelemetry(options);
  onTestFinished(() => telemetry.stop());
  return telemetry;
}

test("with no provider, warnings and errors go to stderr as harmless text", () => {
  const write = vi.spyOn(process.stderr, "write").mockImplementation(() => true);
  onTestFinished(() => write.mockRestore());
  log.info("unseen");
  log.warn("red\x1b[31m\nforged", { "k\r": "a b\u202e" });
  expect(write.mock.calls.map(([text]) => text)).toEqual([
    'lyceum warn [worker-1]: red\\u001b[31m\\nforged k\\r="a b\\u202e"\n',
  ]);
  expect([log.enabled("info"), log.enabled("warn"), isTracing(), meter()]).toEqual([false, true, false, undefined]);
});

test("a record goes to a provider that the host registers later", () => {
  const records = [];
  logs.setGlobalLoggerProvider(new LoggerProvider({ processors: [{ onEmit: (record) => records.push(record) }] }));
  onTestFinished(() => logs.disable());
  log.debug("too fine");
  log.child({ order: 7 }).info("paid", { "lyceum.agent.id": "someone-else" });
  expect(records).toMatchObject([
    { body: "paid", instrumentationScope: { name: "Worker" }, attributes: { order: 7, "lyceum.agent.id": "worker-1" } },
  ]);
});

test("an agent's span, its event and its record are in order to the microsecond", () => {
  const telemetry = capture();
  const nanos = ([seconds, rest]) => BigInt(seconds) * 1_000_000_000n + BigInt(rest);
  for (let round = 0; round < 50; round++) {
    tracer.startActiveSpan("step", (span) => {
      log.info("inside");
      span.addEvent("then").end();
    });
    const [span, record] = [telemetry.spans()[round], telemetry.logs()[round]];
    const times = [span.startTime, record.hrTime, span.events[0].time, span.endTime].map(nanos);
    expect(times).toEqual(times.toSorted((a, b) => Number(a - b)));
    expect([span.instrumentationScope.name, record.spanContext.spanId]).toEqual(["Worker", span.spanContext().spanId]);
  }
});

test("a level that is off reads no field", () => {
  const telemetry = capture({ logLevel: "warn" });
  const get = vi.fn();
  log.info("off", Object.defineProperty({}, "costly", { get, enumerable: true }));
  expect([telemetry.logs(), get.mock.calls]).toEqual([[], []]);
});

test("spanEvents copies a record onto its span", () => {
  const telemetry = capture({ spanEvents: true });
  tracer.startActiveSpan("step", (span) => {
    log.warn("low", { left: 2, item: { name: "bolt" } });
    span.end();
  });
  expect(telemetry.spans()[0].events).toMatchObject([
    {
      name: "low",
      time: telemetry.logs()[0].hrTime,
      attributes: { left: 2, item: '{"name":"bolt"}', "lyceum.log.level": "warn" },
    },
  ]);
});

const written = (telemetry) =>
  telemetry.logs().map(({ instrumentationScope, body }) => `${instrumentationScope.name} ${body}`);

test.each([
  [{ logLevel: "warn", logLevels: { Worker: "debug", db: "info" } }, undefined],
  [{ logLevel: "debug", logLevels: { lyceum: "warn", db: "info" } }, "db=error"],
  [{ logLevel: "warn" }, "error, Worker=debug, db = INFO"],
])("a scope has the level set for it by %o and LYCEUM_LOG_LEVEL=%s", (options, variable) => {
  vi.stubEnv("LYCEUM_LOG_LEVEL", variable);
  onTestFinished(() => vi.unstubAllEnvs());
  const telemetry = capture(options);
  for (const each of [log, createLogger("db").child({ table: "orders" }), createLog()]) {
    for (const level of ["debug", "info", "warn"]) each[level](level);
  }
  expect(written(telemetry)).toEqual([
    "Worker debug",
    "Worker info",
    "Worker warn",
    "db info",
    "db warn",
    "lyceum warn",
  ]);
});

test("a logger needs a name, and levels by scope must be levels", () => {
  expect(() => createLogger()).toThrow("A logger's name must be text");
  expect(() => captureTelemetry({ logLevels: { db: "loud" } })).toThrow("logLevels must be an object with a level");
});
