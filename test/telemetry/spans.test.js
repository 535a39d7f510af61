import { SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { Agent, action, broadcast, event, timer } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { beforeEach, expect, test } from "vitest";
import { Counter, Diarist, Journal, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
let telemetry;
let manager;

beforeEach(async () => {
  telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  manager = await world.connect();
});

const spansNamed = (name) => telemetry.spans().filter((span) => span.name === name);
const spanOf = (name, kind) => spansNamed(name).find((span) => kind === undefined || span.kind === kind);
const parentOf = (span) =>
  telemetry.spans().find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId);
const nanos = ([seconds, rest]) => BigInt(seconds) * 1_000_000_000n + BigInt(rest);
const steps = (span) =>
  telemetry
    .logs()
    .filter((record) => record.spanContext?.spanId === span.spanContext().spanId)
    .map((record) => record.attributes["lyceum.call.state"]);

test("a call is a client span with a server span inside it, each with its steps", async () => {
  await manager.launch(Counter, { id: "c" });
  await manager.handle("c").add(1);
  const [client, server] = [spanOf("Counter/add", SpanKind.CLIENT), spanOf("Counter/add", SpanKind.SERVER)];
  expect(parentOf(server)).toBe(client);
  expect(client.instrumentationScope.name).toBe("lyceum");
  expect(client.attributes).toEqual({
    "rpc.system.name": "lyceum",
    "rpc.method": "Counter/add",
    "lyceum.agent.id": "c",
    "lyceum.agent.type": "Counter",
    "lyceum.call.id": expect.any(String),
    "lyceum.call.source": expect.stringMatching(/^client:/),
  });
  expect(server.attributes).toEqual(client.attributes);
  const times = [client.startTime, server.startTime, server.endTime, client.endTime].map(nanos);
  expect(times.every((time, index) => index === 0 || time > times[index - 1])).toBe(true);
  expect([steps(client), steps(server)]).toEqual([
    ["start", "sent", "success"],
    ["execute_start", "execute_success"],
  ]);
});

test("the context travels in the message's headers", async () => {
  const counter = await manager.launch(Counter);
  const nats = await world.nats();
  const seen = [];
  nats.subscribe(`lyceum.${world.namespace}.call.>`, {
    callback: (_, { headers }) => headers && seen.push(headers.get("traceparent")),
  });
  await nats.flush();
  await counter.add(1);
  const { traceId, spanId } = spanOf("Counter/add", SpanKind.CLIENT).spanContext();
  await expect.poll(() => seen).toEqual([`00-${traceId}-${spanId}-01`]);
});

test("errors, cancellations and unknown actions are marked on both sides", async () => {
  const worker = await manager.launch(Worker);
  await Promise.all([worker.fail(), worker.madeUp()].map(failure));
  const abort = new AbortController();
  const hanging = failure(worker.$with({ signal: abort.signal }).hang());
  await worker.$ping();
  abort.abort();
  await hanging;
  await expect.poll(() => spansNamed("Worker/hang")).toHaveLength(2);

  for (const span of spansNamed("Worker/fail")) {
    expect(span).toMatchObject({
      status: { code: SpanStatusCode.ERROR, message: "it broke" },
      attributes: { "error.type": "TypeError" },
    });
  }
  expect(spanOf("Worker/fail", SpanKind.SERVER).events).toMatchObject([{ name: "exception" }]);
  expect(spansNamed("Worker/hang").map((span) => steps(span).at(-1))).toEqual(["cancelled", "execute_cancelled"]);
  const unknown = { "rpc.method": "_OTHER", "rpc.method_original": "Worker/madeUp", "error.type": "UNKNOWN_ACTION" };
  expect(spansNamed("Worker/_OTHER")).toMatchObject([{ attributes: unknown }, { attributes: unknown }]);
});

test("time in the mailbox and behind maxConcurrency shows, and a message is a producer and a consumer", async () => {
  const worker = await manager.register(Worker, { id: "w" });
  await worker.$send("note", 1);
  await manager.launch(Worker, { id: "w", maxConcurrency: 1 });
  await Promise.all([failure(worker.$with({ timeout: 1000 }).hang()), worker.add(1)]);
  const [producer, consumer] = [spanOf("Worker/note", SpanKind.PRODUCER), spanOf("Worker/note", SpanKind.CONSUMER)];
  expect(parentOf(consumer)).toBe(producer);
  expect(steps(producer)).toEqual(["start", "sent", "queued", "success"]);
  expect(consumer.attributes["lyceum.call.mailbox_ms"]).toBeGreaterThan(0);
  expect(spanOf("Worker/add", SpanKind.SERVER).attributes["lyceum.call.queue_ms"]).toBeGreaterThan(0);
});

test("a one-way message that fails is logged, since nobody waits for it", async () => {
  await (await manager.launch(Worker)).$send("fail");
  await expect.poll(() => spanOf("Worker/fail", SpanKind.CONSUMER)).toBeDefined();
  const record = telemetry.logs().find(({ body }) => body === "A one-way message failed");
  expect(record.spanContext.spanId).toBe(spanOf("Worker/fail", SpanKind.CONSUMER).spanContext().spanId);
});

test("a stream is one pair of spans, and all that its generator does stays in it", async () => {
  class Teller extends Agent {
    tell = action(async function* (counter) {
      for (let n = 0; n < 40; n++) yield n;
      this.log.info("told");
      this.tracer.startSpan("own").end();
      yield await counter.add(1);
    });
  }
  const [teller, counter] = [await manager.launch(Teller), await manager.launch(Counter)];
  for await (const _ of await teller.tell(counter));
  expect(spansNamed("Teller/tell").map(({ attributes }) => attributes["lyceum.stream.items"])).toEqual([41, 41]);
  const server = spanOf("Teller/tell", SpanKind.SERVER);
  expect([parentOf(spanOf("Counter/add", SpanKind.CLIENT)), parentOf(spanOf("own"))]).toEqual([server, server]);
  expect(spanOf("own").instrumentationScope.name).toBe("Teller");
  expect(telemetry.logs().find(({ body }) => body === "told")).toMatchObject({
    spanContext: { spanId: server.spanContext().spanId },
    attributes: { "lyceum.agent.id": teller.$id },
  });
});

test("launch, start and stop have spans, and each timer or event run is a new trace linked to the launch", async () => {
  class Busy extends Agent {
    ticking = timer(1, () => this.poked.set());
    poked = event(() => {});
  }
  const busy = await manager.launch(Busy);
  await expect.poll(() => spansNamed("event Busy/poked").length).toBeGreaterThan(1);
  await trace.getTracer("test").startActiveSpan("request", (span) => busy.$shutdown().finally(() => span.end()));
  const launch = spanOf("launch Busy");
  expect([parentOf(spanOf("start Busy")), parentOf(spanOf("stop Busy"))]).toEqual([launch, spanOf("request")]);
  const runs = [...spansNamed("timer Busy/ticking"), ...spansNamed("event Busy/poked")];
  expect(new Set(runs.map((span) => span.spanContext().traceId)).size).toBe(runs.length);
  for (const run of runs)
    expect([run.parentSpanContext, run.links[0].context.spanId]).toEqual([undefined, launch.spanContext().spanId]);
});

test("a broadcast's calls are under one span", async () => {
  await broadcast([await manager.launch(Counter), manager.handle("nobody")], (handle) => handle.add(1));
  const span = spanOf("broadcast");
  expect(span.attributes).toEqual({ "lyceum.broadcast.count": 2, "lyceum.broadcast.failures": 1 });
  expect(telemetry.spans().filter((each) => parentOf(each) === span)).toHaveLength(2);
});

test("metrics count durations, calls in flight, mailbox waits and restarts, and hold no id", async () => {
  const journal = await manager.launch(Journal, { id: "the-journal" });
  await (await manager.register(Diarist, { id: "the-diarist" })).$send("say", "by mail");
  const diarist = await manager.launch(Diarist, { id: "the-diarist", args: [journal], restart: { backoff: 1 } });
  await diarist.break();
  await diarist.say("after the restart");
  const metrics = await telemetry.metrics();
  expect(metrics.map(({ descriptor }) => descriptor.name)).toEqual(
    expect.arrayContaining([
      "rpc.client.call.duration",
      "rpc.server.call.duration",
      "lyceum.calls.in_flight",
      "lyceum.mailbox.wait.duration",
      "lyceum.agent.restarts",
    ]),
  );
  expect(JSON.stringify(metrics)).not.toMatch(/the-journal|the-diarist/);
  expect(spanOf("restart Diarist").links[0].context.spanId).toBe(spanOf("launch Diarist").spanContext().spanId);
});

test("a durable call's span says which try it is, once there has been another", async () => {
  const survivor = await manager.register(Worker, { id: "s" });
  const answer = survivor.$with({ durable: true }).gate("g");
  const doomed = await manager.launch(Worker, { id: "s", executor: "process" });
  await expect.poll(() => doomed.notes()).toEqual(["g"]);
  process.kill((await doomed.where()).pid, "SIGKILL");
  await manager.wait([doomed]);
  await manager.launch(Worker, { id: "s" });
  await survivor.open("g");
  await answer;
  await survivor.$with({ durable: true }).add(1);
  const tries = ["gate", "add"].map((name) => spanOf(`Worker/${name}`, SpanKind.SERVER).attributes["lyceum.call.try"]);
  expect(tries).toEqual([2, undefined]);
});
