// What calls record, held against OpenTelemetry's conventions for errors, RPC and messaging.
import { setTimeout as sleep } from "node:timers/promises";
import { context, propagation, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { Agent, action, currentCall, task } from "lyceum";
import { connectA2A, startGateway } from "lyceum/a2a";
import { captureTelemetry } from "lyceum/testing";
import { afterEach, describe, expect, test, vi } from "vitest";
import { exceptionAttributes } from "../../dist/src/telemetry/logs/fields.js";
import { failure, useWorld } from "../support/world.js";
import { startReceiver } from "../tasks/fixtures/receiver.js";

class CardDeclined extends Error {}

class Shop extends Agent {
  note = action(() => {});
  charge = action(() => {
    throw new CardDeclined("declined", { cause: new RangeError("over the limit") });
  });
  relay = action((other, name) => other.$call(name));
  hang = action(() => sleep(60_000, undefined, { signal: currentCall().signal }));
  items = action(async function* () {
    yield 1;
    await sleep(60_000, undefined, { signal: currentCall().signal });
  });
  relayItems = action(async function* (other) {
    yield* await other.items();
  });
  job = task((_job, fail) => {
    if (fail) throw new CardDeclined("declined");
  });
}

const world = useWorld();
let telemetry;
afterEach(() => vi.unstubAllEnvs());

async function setUp(env = {}) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const captured = captureTelemetry({ logLevel: "info" });
  telemetry = captured;
  world.after(() => captured.stop());
  const manager = await world.connect({ webhooks: { allow: ["127.0.0.1"] } });
  return { manager, shop: await manager.launch(Shop, { id: "shop" }) };
}

const spansNamed = (name) => telemetry.spans().filter((span) => span.name === name);
const spanOf = (name, kind) => spansNamed(name).find((span) => span.kind === kind);
const events = () => telemetry.logs().map(({ eventName, severityText }) => `${severityText} ${eventName}`);

async function points(name) {
  return (await telemetry.metrics()).find(({ descriptor }) => descriptor.name === name)?.dataPoints ?? [];
}

describe("exceptions", () => {
  const OPT_IN = "OTEL_SEMCONV_EXCEPTION_SIGNAL_OPT_IN";

  test("have their class on both sides, and their causes on the agent's span", async () => {
    const { shop } = await setUp();
    expect(await failure(shop.charge())).toMatchObject({ name: "Error", message: "declined" });
    expect(spansNamed("Shop/charge").map((span) => span.attributes["error.type"])).toEqual(
      Array(2).fill("CardDeclined"),
    );
    expect(spanOf("Shop/charge", SpanKind.SERVER).events[0].attributes).toEqual({
      "exception.type": "CardDeclined",
      "exception.message": "declined",
      "exception.stacktrace": expect.stringMatching(
        /^CardDeclined: declined\n.*\nCaused by: RangeError: over the limit/s,
      ),
    });
    expect(events()).toEqual([]);
  });

  test("keep the root cause behind long stacks, circles and aggregates, and hide secrets in it", () => {
    const inner = new Error("x".repeat(50_000), { cause: { reason: "root", password: "hunter2" } });
    const outer = new AggregateError([inner], "y".repeat(50_000));
    outer.cause = outer;
    const stack = exceptionAttributes(outer, (key) => key === "password")["exception.stacktrace"];
    expect(stack).toMatch(/\nContains: Error: x.*\nCaused by: {"reason":"root","password":"\[Redacted]"}$/s);
    expect(stack.length).toBeLessThanOrEqual(16_384);
    expect(exceptionAttributes("only text")).toEqual({ "exception.message": "only text" });
  });

  test.each([
    ["logs", 0],
    ["logs/dup", 1],
  ])("with %s are one log record on the agent's span, and %i span event", async (value, spanEvents) => {
    const { shop } = await setUp({ [OPT_IN]: value });
    await failure(shop.charge());
    const span = spanOf("Shop/charge", SpanKind.SERVER);
    expect(span.events).toHaveLength(spanEvents);
    expect(events()).toEqual(["ERROR rpc.server.call.exception"]);
    expect(telemetry.logs()[0]).toMatchObject({
      spanContext: { spanId: span.spanContext().spanId },
      attributes: { "exception.type": "CardDeclined", "rpc.method": "Shop/charge", "lyceum.agent.id": "shop" },
    });
  });

  test("of every kind of work are logged once, though no span is sampled", async () => {
    const { manager, shop } = await setUp({ [OPT_IN]: "logs", OTEL_TRACES_SAMPLER: "always_off" });
    class Broken extends Agent {
      onStart() {
        throw new CardDeclined("no start");
      }
    }
    await shop.$send("charge");
    await failure(shop.charge());
    await failure(shop.$with({ timeout: 1 }).hang());
    await failure(manager.launch(Broken));
    await failure(manager.launch(Shop, { id: "shop" }));
    await failure((await shop.job(true)).result());
    await expect
      .poll(events)
      .toEqual([
        "ERROR messaging.process.exception",
        "ERROR rpc.server.call.exception",
        "WARN rpc.client.call.exception",
        "ERROR lyceum.start.exception",
        "WARN lyceum.launch.exception",
        "ERROR lyceum.task.exception",
      ]);
    expect(telemetry.spans()).toEqual([]);
  });
});

describe("a stream", () => {
  const statuses = () =>
    [...spansNamed("Shop/relayItems"), ...spansNamed("Shop/items")].map(({ status }) => status.code);

  test("that its reader leaves has no error, nor has the stream that feeds it", async () => {
    const { shop } = await setUp({ OTEL_SEMCONV_EXCEPTION_SIGNAL_OPT_IN: "logs" });
    for await (const _ of await shop.relayItems(shop)) break;
    await expect.poll(statuses).toEqual(Array(4).fill(SpanStatusCode.UNSET));
    const measured = [...(await points("rpc.server.call.duration")), ...(await points("rpc.client.call.duration"))];
    expect(measured.map(({ attributes }) => attributes["error.type"])).toEqual(Array(4).fill(undefined));
    expect(events()).toEqual([]);
  });

  test("that is aborted has failed", async () => {
    const { shop } = await setUp();
    const abort = new AbortController();
    await (await shop.$with({ signal: abort.signal }).relayItems(shop)).next();
    abort.abort();
    await expect.poll(statuses).toEqual(Array(4).fill(SpanStatusCode.ERROR));
  });
});

test("a one-way message has the attributes, the link and the metrics of the messaging conventions", async () => {
  await setUp();
  await (await world.connect()).handle("shop").$send("note");
  await expect.poll(() => spansNamed("Shop/note")).toHaveLength(2);
  const [producer, consumer] = [spanOf("Shop/note", SpanKind.PRODUCER), spanOf("Shop/note", SpanKind.CONSUMER)];
  expect(consumer.links.map((link) => link.context.spanId)).toEqual([producer.spanContext().spanId]);
  for (const [span, operation, count, duration] of [
    [producer, "send", "messaging.client.sent.messages", "messaging.client.operation.duration"],
    [consumer, "process", "messaging.client.consumed.messages", "messaging.process.duration"],
  ]) {
    const attributes = {
      "messaging.system": "lyceum",
      "messaging.operation.name": operation,
      "messaging.operation.type": operation,
      "messaging.destination.template": "Shop",
    };
    expect(span.attributes).toMatchObject({
      ...attributes,
      "messaging.destination.name": "shop",
      "messaging.message.id": producer.attributes["lyceum.call.id"],
      "rpc.method": "Shop/note",
    });
    expect(await points(count)).toMatchObject([{ attributes, value: 1 }]);
    expect(await points(duration)).toMatchObject([{ attributes, value: { count: 1 } }]);
  }
});

test("an unknown method is _OTHER for a call and for A2A, and a known action that meets one keeps its name", async () => {
  const { manager, shop } = await setUp();
  await failure(shop.relay(shop, "madeUp"));
  const gateway = await startGateway(manager, { agents: { shop: { agent: shop, defaultSkill: "note" } } });
  world.after(() => gateway.close());
  await fetch(gateway.urlOf("shop"), {
    method: "POST",
    headers: { "content-type": "application/json", "a2a-version": "1.0" },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: "MadeUp", params: {} }),
  });
  const unknown = () => telemetry.spans().filter(({ attributes }) => attributes["rpc.method"] === "_OTHER");
  await expect
    .poll(() => unknown().map(({ name, attributes }) => `${name} ${attributes["rpc.method_original"]}`))
    .toEqual(["Shop/_OTHER Shop/madeUp", "Shop/_OTHER Shop/madeUp", "A2A/_OTHER A2A/MadeUp"]);
  const methods = (await points("rpc.server.call.duration")).map(({ attributes }) => attributes["rpc.method"]);
  expect(methods.sort()).toEqual(["Shop/relay", "_OTHER", "_OTHER"]);
});

test.each([
  ["b3", "b3"],
  ["b3multi", "x-b3-traceid"],
  ["jaeger", "uber-trace-id"],
])("the propagator %s carries a trace through A2A and to a webhook, without baggage", async (name, header) => {
  const { manager, shop } = await setUp({ OTEL_PROPAGATORS: `${name},baggage` });
  const receiver = await startReceiver(world);
  const gateway = await startGateway(manager, { agents: { shop: { agent: shop, defaultSkill: "note" } } });
  world.after(() => gateway.close());
  const remote = await connectA2A(gateway.urlOf("shop"));
  const baggage = propagation.setBaggage(context.active(), propagation.createBaggage({ tenant: { value: "north" } }));
  const { traceId } = await trace.getTracer("test").startActiveSpan("request", {}, baggage, async (span) => {
    await remote.send("hello");
    await (await shop.job(false)).notify({ url: receiver.url });
    return span.spanContext();
  });
  await expect.poll(receiver.states).toContain("completed");
  expect(spanOf("Shop/note", SpanKind.SERVER).spanContext().traceId).toBe(traceId);
  expect(receiver.posts[0].headers[header]).toContain(traceId);
  expect(JSON.stringify(receiver.posts[0].headers)).not.toContain("north");
});
