import { once } from "node:events";
import { createServer } from "node:http";
import { Agent, action } from "lyceum";
import { connectA2A, startGateway } from "lyceum/a2a";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { failure, useWorld } from "../support/world.js";
import { startReceiver } from "../tasks/fixtures/receiver.js";
import { Desk } from "./fixtures/agents.js";
import { outline } from "./fixtures/protocol.js";
import { startSdkServer } from "./fixtures/sdk-server.js";

const world = useWorld();

async function setUp(options) {
  const server = await startSdkServer(world);
  return { server, remote: await connectA2A(server.url, options) };
}

async function all(answers) {
  const lines = [];
  for await (const { state, text } of answers) lines.push(`${state} ${text}`.trim());
  return lines;
}

test("sends text, data and files to the official server", async () => {
  const { remote, server } = await setUp({ token: "s3cret" });
  expect(remote.card.name).toBe("Outside");
  expect(await remote.send("hi")).toMatchObject({ state: "completed", text: "hi", taskId: undefined });
  expect((await remote.send({ when: new Date(0) })).parts).toEqual([{ data: { when: "1970-01-01T00:00:00.000Z" } }]);
  const file = { raw: new Uint8Array([1, 2]), filename: "a.bin" };
  expect((await remote.send(file)).parts).toEqual([file]);
  expect(server.requests.at(-1).headers.authorization).toBe("Bearer s3cret");
});

test("carries a conversation, streams, reads and cancels", async () => {
  const { remote } = await setUp();
  const { taskId, ...asked } = await remote.send("ask");
  expect(asked).toMatchObject({ state: "input-required", text: "Name?" });
  expect((await all(remote.stream("Ada", { taskId }))).slice(1)).toEqual([
    "working",
    "working Hello,",
    "working Ada",
    "completed",
  ]);
  expect(await remote.get(taskId)).toMatchObject({ state: "completed", text: "Hello, Ada" });
  expect(await failure(remote.cancel(taskId))).toMatchObject({ name: "TaskNotCancelableError", code: -32002 });

  const running = await remote.send("hang", { wait: false });
  const subscription = remote.subscribe(running.taskId);
  await subscription.next();
  expect((await remote.cancel(running.taskId)).state).toBe("canceled");
  expect((await all(subscription)).at(-1)).toBe("canceled");
});

test("a stream that is cut short is an error, and leaving one closes it", async () => {
  const { remote, server } = await setUp();
  for (const word of ["quit", "mute"]) {
    expect((await failure(all(remote.stream(word)))).message).toMatch(/still running/);
  }
  for await (const _answer of remote.stream("hang")) break;
  await expect.poll(() => server.requests.at(-1).open).toBe(false);
  const stream = remote.stream("hang");
  await stream.next();
  server.stop();
  expect((await failure(all(stream))).code).toBe("UNAVAILABLE");
});

test("speaks HTTP+JSON where the card says so", async () => {
  const remote = await connectA2A((await startSdkServer(world, { binding: "HTTP+JSON" })).url, { token: "s3cret" });
  const { taskId } = await remote.send("ask");
  expect((await all(remote.stream("Ada", { taskId }))).at(-1)).toBe("completed");
  expect((await remote.get(taskId)).text).toBe("Hello, Ada");
  expect((await failure(remote.get("none"))).name).toBe("TaskNotFoundError");
});

test("asks the official server for pushes", async () => {
  const receiver = await startReceiver(world);
  const { remote } = await setUp();
  const { taskId } = await remote.send("ask");
  await remote.notify(taskId, { url: receiver.url, token: "t" });
  await remote.send("Ada", { taskId });
  await expect.poll(() => receiver.taken.map(outline)).toContain("COMPLETED");
  expect(receiver.posts[0].headers.authorization).toBe("Bearer t");
});

test("an agent that can't stream gives one answer", async () => {
  const remote = await connectA2A((await startSdkServer(world, { streaming: false })).url);
  expect(await all(remote.stream("ask"))).toEqual(["input-required Name?"]);
});

test("explains a card of another version, and what can't be sent", async () => {
  const old = createServer((_, response) => response.end('{"name":"Old","protocolVersion":"0.3.0"}'));
  await once(old.listen(0, "127.0.0.1"), "listening");
  world.after(() => old.close().closeAllConnections());
  expect((await failure(connectA2A(`http://127.0.0.1:${old.address().port}`))).code).toBe("PROTOCOL");
  const { remote } = await setUp();
  expect((await failure(remote.send(() => {}))).code).toBe("UNSERIALIZABLE");
  expect((await failure(remote.notify("task"))).code).toBe("INVALID_ARGUMENT");
});

test("inside an action it inherits the trace and the cancellation", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const { remote, server } = await setUp({ token: "s3cret" });
  class Asker extends Agent {
    ask = action((text) => remote.send(text));
  }
  const asker = await (await world.connect()).launch(Asker);
  const abort = new AbortController();
  const asking = failure(asker.$with({ signal: abort.signal }).ask("hang"));
  await expect.poll(() => server.requests.length).toBe(2);
  abort.abort();
  await asking;
  await expect.poll(() => server.requests[1].open).toBe(false);
  const span = telemetry.spans().find(({ name }) => name === "A2A/SendMessage");
  const { traceId, spanId } = span.spanContext();
  expect(server.requests[1].headers.traceparent).toBe(`00-${traceId}-${spanId}-01`);
  expect(
    telemetry
      .spans()
      .find(({ name }) => name === "Asker/ask")
      .spanContext().traceId,
  ).toBe(traceId);
  expect(span.attributes).toMatchObject({ "server.address": "127.0.0.1", "error.type": "CANCELLED" });
  expect((await failure(remote.send("hang", { timeout: 30 }))).code).toBe("TIMEOUT");
});

test("keeps credentials from an origin that the card names, and explains a wrong URL", async () => {
  const elsewhere = await startSdkServer(world);
  const { url } = await startSdkServer(world, { callsGoTo: elsewhere.url });
  const remote = await connectA2A(url, { token: "s3cret" });
  expect((await failure(remote.send("hi"))).message).toMatch(/credentials are not passed on/);
  expect(elsewhere.requests).toEqual([]);
  expect((await (await connectA2A(url)).send("hi")).text).toBe("hi");
  expect((await failure(connectA2A(`${url}/wrong`))).code).toBe("UNAVAILABLE");
  expect((await failure(connectA2A("outside"))).code).toBe("INVALID_ARGUMENT");
});

test("chooses a skill at a Lyceum gateway, and asks it for pushes", async () => {
  const receiver = await startReceiver(world);
  const manager = await world.connect({ webhooks: { allow: ["127.0.0.1"] } });
  const token = "t".repeat(16);
  const gateway = await startGateway(manager, { agents: { desk: await manager.launch(Desk) }, tokens: { me: token } });
  const remote = await connectA2A(gateway.url, { token });
  const { taskId } = await remote.send("a b", { skill: "words" });
  await remote.notify(taskId, { url: receiver.url, token: "t" });
  await expect
    .poll(() => receiver.taken.map(outline))
    .toEqual(["SUBMITTED", "WORKING", "artifact a", "append  b", "COMPLETED"]);
  expect((await failure((await connectA2A(gateway.url)).send("hi"))).message).toMatch(/no valid credentials/);
});
