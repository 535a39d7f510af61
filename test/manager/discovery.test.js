import { Agent } from "lyceum";
import { expect, test } from "vitest";
import { Counter, Journal, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

test("agents are found by type, subclass, capability and whether they are online", async () => {
  const manager = await world.connect();
  await manager.launch(Counter, { id: "counter" });
  await manager.launch(Worker, { id: "worker" });
  await manager.register(Worker, { id: "registered" });
  await manager.launch(Journal, { id: "journal" });
  await (await manager.launch(Worker, { id: "terminated" })).$terminate();
  const ids = async (query) => (await manager.discover(query)).map(({ $id }) => $id);
  expect(await ids()).toEqual(["counter", "journal", "registered", "worker"]);
  expect(await ids({ type: Counter })).toEqual(["counter", "registered", "worker"]);
  expect(await ids({ type: "Counter", subclasses: false })).toEqual(["counter"]);
  expect(await ids({ capabilities: ["count", "work"] })).toEqual(["registered", "worker"]);
  expect(await ids({ type: Worker, online: true })).toEqual(["worker"]);
  expect(await ids({ online: false })).toEqual(["registered"]);
  expect(await ids({ type: "*" })).toEqual([]);

  await manager.launch(Journal, { id: "registered" });
  expect(await ids({ capabilities: ["work"] })).toEqual(["worker"]);
});

test("a narrow query reads only the records that match", async () => {
  const manager = await world.connect();
  await Promise.all(Array.from({ length: 50 }, () => manager.register(Counter)));
  await manager.register(Worker);
  const nats = await world.nats();
  const requests = [];
  nats.subscribe("$JS.API.>", {
    callback: (_, { subject }) => requests.push(subject.split(".").slice(2, -1).join(".")),
  });
  await nats.flush();
  expect(await manager.discover({ type: Counter, capabilities: ["work"] })).toHaveLength(1);
  await nats.flush();
  expect(requests).toEqual(["STREAM.INFO", "STREAM.INFO", "STREAM.MSG.GET"]);
});

test("find spreads calls, and follows agents as they come and go", async () => {
  const manager = await world.connect();
  const any = manager.find({ capabilities: ["count"] });
  expect((await failure(any.add(1))).code).toBe("UNKNOWN_AGENT");
  const [a] = await Promise.all(["a", "b"].map((id) => manager.launch(Counter, { id })));
  const served = async (options = {}) => {
    const places = await Promise.all([1, 2, 3, 4].map(() => any.$with(options).where()));
    return places
      .map(({ id }) => id)
      .sort()
      .join("");
  };
  expect(await served()).toBe("aabb");
  expect(await (await manager.launch(Journal)).write(any)).toBeUndefined();
  await a.$shutdown();
  expect(await served()).toBe("bbbb");
  await manager.launch(Counter, { id: "c" });
  await expect.poll(served).toBe("bbcc");
  expect(await served({ id: "named" })).toMatch(/^(bbbb|cccc)$/);
});

test("find waits in a mailbox when every match is offline, unless told to fail", async () => {
  const manager = await world.connect();
  await manager.register(Counter, { id: "c" });
  const any = manager.find({ type: Counter });
  expect((await failure(any.$with({ ifOffline: "fail" }).add(1))).code).toBe("AGENT_OFFLINE");
  const waiting = any.add(2);
  await expect.poll(() => world.mailCount()).toBe(1);
  await manager.launch(Counter, { id: "c" });
  expect(await waiting).toBe(2);
  expect(await (await manager.launch(Worker)).relay(manager.find({ type: Counter, subclasses: false }), "add", 1)).toBe(
    3,
  );
});

test("capabilities given to launch and register add to those of the class, for that agent only", async () => {
  class Translator extends Agent {
    static capabilities = ["text"];
  }
  const manager = await world.connect();
  const french = await manager.launch(Translator, { id: "one", capabilities: ["fr"] });
  await manager.register(Translator, { id: "later", capabilities: ["fr"] });
  await manager.launch(Translator);
  const having = async (...capabilities) => (await manager.discover({ capabilities })).map(({ $id }) => $id);
  expect(await having("text", "fr")).toEqual(["later", "one"]);
  expect((await french.$describe()).capabilities).toEqual(["text", "fr"]);
  await french.$shutdown();
  await manager.launch(Translator, { id: "one", capabilities: ["de"] });
  expect([await having("fr"), await having("de")]).toEqual([["later"], ["one"]]);
  await expect(manager.launch(Translator, { capabilities: "fr" })).rejects.toThrow("must be an array");
  await expect(manager.launch(Translator, { capabilities: [""] })).rejects.toThrow("A capability");
});
