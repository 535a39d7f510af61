import { expect, test } from "vitest";
import { Counter, Worker } from "../../fixtures/agents.js";
import { useWorld } from "../../support/world.js";

const world = useWorld();

async function setUp() {
  const manager = await world.connect();
  const worker = await manager.launch(Worker, { id: "w.1" });
  const nats = await world.nats();
  const subject = `lyceum.${world.namespace}.call.w%2E1`;
  const ask = async (body) => {
    const data = typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body);
    return (await nats.request(subject, data, { timeout: 20_000 })).json();
  };
  return { manager, worker, nats, subject, ask };
}

test("any NATS client can call an action with JSON, and gets JSON back", async () => {
  const { manager, worker, nats, subject, ask } = await setUp();
  await manager.launch(Counter, { id: "c" });
  expect(await ask({ action: "add", args: [2], unknown: true })).toEqual({ result: 2 });
  expect(await ask({ action: "relay", args: [{ $handle: "c" }, "add", 3] })).toEqual({ result: 3 });
  expect(await ask({ action: "me" })).toEqual({ result: { $handle: "w.1" } });
  expect(await ask({ action: "count", args: [100] })).toEqual({ result: Array.from({ length: 100 }, (_, n) => n) });
  expect(await ask({ action: "$describe" })).toMatchObject({ result: { type: "Worker" } });
  expect(await ask({ action: "fail" })).toMatchObject({
    error: { name: "TypeError", message: "it broke", status: 418 },
  });
  expect(await ask({ action: "gate", timeout: 10 })).toMatchObject({ error: { code: "TIMEOUT" } });
  expect([
    await ask({ action: "add", args: [1], id: "once" }),
    await ask({ action: "add", args: [1], id: "once" }),
  ]).toEqual([{ result: 3 }, { result: 3 }]);
  nats.publish(subject, JSON.stringify({ action: "add", args: [10] }));
  await expect.poll(() => worker.add(0)).toBe(13);
});

test("a malformed message is answered with PROTOCOL, and the agent goes on", async () => {
  const { ask } = await setUp();
  const bodies = [
    "",
    "{",
    "[]",
    "null",
    new Uint8Array([0xff, 0xfe, 0]),
    "[".repeat(200_000),
    { args: [] },
    { action: 5 },
    { action: "add", args: 2 },
    { action: "add", timeout: "soon" },
    { action: "add", v: 2 },
    { hello: "$JS.API.STREAM.DELETE.X" },
  ];
  for (const body of bodies)
    expect(await ask(body)).toMatchObject({ error: { name: "LyceumError", code: "PROTOCOL" } });
  expect(await ask({ action: "add", args: [1] })).toEqual({ result: 1 });
});

test("rubbish on a channel harms no other caller", async () => {
  const { worker, nats, subject, ask } = await setUp();
  const { channel } = await ask({ v: 1, hello: "_INBOX.peer.1-0" });
  const packet = (type, number, hex) =>
    Buffer.from([type, 0, 0, 0, 0, 0, number, 0, 0, 0, 0, 0, 0, ...Buffer.from(hex, "hex")]);
  const packets = [
    packet(1, 1, "ff"),
    packet(2, 2, "ff"),
    packet(2, 3, "ffffffff00"),
    packet(1, 4, ""),
    packet(99, 5, ""),
    "x",
  ];
  for (const each of packets) nats.publish(`${subject}.${channel}`, each);
  await nats.flush();
  expect(await worker.add(1)).toBe(1);
});

test("an answer goes to no subject of the server's or of another agent", async () => {
  const { manager, worker, nats, subject, ask } = await setUp();
  await (await manager.register(Worker, { id: "offline" })).$send("note", 1);
  const replies = [
    `$JS.API.STREAM.DELETE.LYCEUM_${world.namespace}_MAIL`,
    `lyceum.${world.namespace}.registry.agent.offline`,
  ];
  for (const reply of replies) nats.publish(subject, JSON.stringify({ action: "note", args: [reply] }), { reply });
  await ask({ action: "$ping" });
  expect([await worker.notes(), await world.mailCount(), await manager.handle("offline").$status()]).toEqual([
    [],
    1,
    "offline",
  ]);
});

test("an endless stream is cut off when its JSON would no longer fit", async () => {
  const { worker, ask } = await setUp();
  expect(await ask({ action: "count" })).toMatchObject({ error: { code: "TOO_LARGE" } });
  await expect.poll(() => worker.stops()).toEqual(["count"]);
});
