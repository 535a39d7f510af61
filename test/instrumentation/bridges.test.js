import { Console } from "node:console";
import { PassThrough, Writable } from "node:stream";
import { bridgeConsole, bridgeWinston, pinoBridge, startTelemetry } from "lyceum/instrumentation";
import { captureTelemetry } from "lyceum/testing";
import pino from "pino";
import { afterEach, beforeEach, expect, test } from "vitest";
import winston from "winston";
import { tracer } from "../../dist/src/telemetry/scope.js";

let telemetry;
beforeEach(() => {
  telemetry = captureTelemetry();
});
afterEach(() => telemetry.stop());

/** Runs `write` in a span of its own, and returns the span's id. */
function inSpan(write) {
  return tracer().startActiveSpan("work", (span) => {
    write();
    span.end();
    return span.spanContext().spanId;
  });
}

test("pino's records keep their span, level, fields, error and redaction", () => {
  const logger = pino({ redact: ["card"] }, pinoBridge()).child({ shop: "north" });
  const spanId = inSpan(() => logger.error({ err: new RangeError("too many"), card: 4111, n: 2 }, "order %d", 7));
  expect(telemetry.logs()).toMatchObject([
    {
      body: "order 7",
      severityText: "ERROR",
      spanContext: { spanId },
      instrumentationScope: { name: "pino" },
      attributes: { shop: "north", card: "[Redacted]", n: 2, "exception.type": "RangeError" },
    },
  ]);
});

test("winston's records keep their span behind a slow transport", async () => {
  const stream = new Writable({ objectMode: true, write() {} });
  const slow = new winston.transports.Stream({ stream });
  slow.log = (_info, done) => setImmediate(done);
  const logger = winston.createLogger({ transports: [slow] });
  bridgeWinston(logger);
  const child = logger.child({ shop: "north" });
  const spanIds = Array.from({ length: 100 }, (_, n) => inSpan(() => child.info("sold", { n })));
  await expect.poll(() => telemetry.logs().length).toBe(100);
  expect(telemetry.logs().map((record) => record.spanContext.spanId)).toEqual(spanIds);
  expect(telemetry.logs()[5].attributes).toEqual({ shop: "north", n: 5 });
});

test("winston's level and formats apply, and its errors arrive", async () => {
  const hide = winston.format((info) => Object.assign(info, { card: "hidden" }));
  const logger = winston.createLogger({ level: "warn", format: hide() });
  bridgeWinston(logger);
  logger.info("too fine");
  logger.warn("paid", { card: 4111 });
  logger.error(new RangeError("too many"));
  await expect.poll(() => telemetry.logs().length).toBe(2);
  expect(telemetry.logs()).toMatchObject([
    { body: "paid", severityText: "WARN", attributes: { card: "hidden" } },
    { body: "too many", severityText: "ERROR", attributes: { "exception.type": "RangeError" } },
  ]);
});

test("the console still prints, and emits until the bridge is undone", () => {
  const output = new PassThrough();
  const target = new Console(output);
  const undo = bridgeConsole(target);
  bridgeConsole(target);
  const spanId = inSpan(() => target.warn("%d left", 2));
  undo();
  target.log("after");
  expect(String(output.read())).toBe("2 left\nafter\n");
  expect(telemetry.logs()).toMatchObject([{ body: "2 left", severityText: "WARN", spanContext: { spanId } }]);
});

test("a handler that prints to the bridged console does not loop", async () => {
  const target = new Console(new PassThrough());
  const printing = startTelemetry({ endpoint: false, processors: [{ onEmit: (record) => target.log(record.body) }] });
  bridgeConsole(target);
  target.log("once");
  await printing.shutdown();
  expect(telemetry.logs()).toHaveLength(1);
});

const severities = () =>
  telemetry.logs().map(({ severityNumber, severityText }) => `${severityNumber} ${severityText}`);

test("every level of pino, winston and the console keeps its severity", async () => {
  const viaPino = pino({ level: "trace", customLevels: { audit: 35 } }, pinoBridge());
  for (const level of ["trace", "debug", "audit", "fatal"]) viaPino[level]("x");
  const target = new Console(new PassThrough());
  bridgeConsole(target);
  target.trace("x");
  const viaNpm = winston.createLogger({ level: "silly" });
  const viaSyslog = winston.createLogger({ levels: winston.config.syslog.levels });
  for (const logger of [viaNpm, viaSyslog]) bridgeWinston(logger);
  for (const level of ["silly", "verbose"]) viaNpm[level]("x");
  for (const level of ["notice", "crit", "emerg"]) viaSyslog[level]("x");
  await expect
    .poll(severities)
    .toEqual([
      "1 TRACE",
      "5 DEBUG",
      "11 INFO",
      "21 FATAL",
      "1 TRACE",
      "1 SILLY",
      "6 VERBOSE",
      "10 NOTICE",
      "18 CRIT",
      "21 EMERG",
    ]);
});

test("a field names the event, and a level for the bridge's scope applies", async () => {
  const quiet = startTelemetry({ endpoint: false, logLevels: { pino: "warn" } });
  const logger = pino({}, pinoBridge());
  logger.info("unseen");
  logger.warn({ "otel.event.name": "order.late", order: 7 }, "late");
  await quiet.shutdown();
  expect(telemetry.logs().map(({ eventName, attributes }) => [eventName, attributes])).toEqual([
    ["order.late", { order: 7 }],
  ]);
});
