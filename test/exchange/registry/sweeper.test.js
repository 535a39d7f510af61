import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { Worker } from "../../fixtures/agents.js";
import { useWorld } from "../../support/world.js";

const HOST = fileURLToPath(new URL("../fixtures/host.js", import.meta.url));
const world = useWorld();

test("a sweep removes the parts of a message that was never stored, and keeps those of one that waits", async () => {
  const manager = await world.connect();
  const waiting = await manager.register(Worker, { id: "waiting" });
  await waiting.$send("note", new Uint8Array(600_000));
  const connection = await world.nats();
  for (const at of [0, 1]) {
    await connection.request(`lyceum.${world.namespace}.mail.part.zombie.0123456789ab.${at}`, "x", { timeout: 20_000 });
  }
  await (await world.connect({ limits: { terminatedRetention: 2000, outageGrace: 500 } })).launch(Worker);
  await expect.poll(() => world.stored("mail", "part.zombie.>")).toEqual({});
  await manager.launch(Worker, { id: "waiting" });
  expect(await waiting.notes()).toMatchObject([{ length: 600_000 }]);
});

test("the records of terminated and dead agents expire, and those with mail stay", async () => {
  const limits = { terminatedRetention: 1, offlineRetention: 1, outageGrace: 1000 };
  const manager = await world.connect({ limits });
  await (await manager.register(Worker, { id: "kept" })).$send("note", 1);
  await (await manager.launch(Worker)).$shutdown();
  await (await manager.launch(Worker, { id: "offline" })).$shutdown();
  const host = world.node([HOST, JSON.stringify(limits)]);
  await host.printed(/launched/);
  host.kill("SIGKILL");
  // A host's lease belongs to no agent.
  const keys = async () =>
    Object.keys(await world.stored("registry")).filter((key) => !key.includes(".registry.host."));
  const owners = async () => (await keys()).map((subject) => subject.split(".").at(-1));
  await expect.poll(async () => new Set((await owners()).filter((id) => id !== "sweep"))).toEqual(new Set(["kept"]));
});

test("a host with long retention limits does not keep one with short limits from sweeping", async () => {
  const ended = await (await world.connect()).launch(Worker);
  await ended.$terminate();
  await expect.poll(() => world.stored("registry", "sweep")).not.toEqual({});
  await (await world.connect({ limits: { terminatedRetention: 1 } })).launch(Worker);
  await expect.poll(() => ended.$status()).toBe("unknown");
});

test("later sweeps read only what is new, online or due", async () => {
  const manager = await world.connect({ limits: { terminatedRetention: 2000 } });
  await manager.register(Worker, { id: "model" });
  const nats = await world.nats();
  const subject = (id) => `lyceum.${world.namespace}.registry.agent.${id}`;
  const write = (id, fields) => {
    const record = { v: 1, id, type: "Worker", lineage: ["Worker"], capabilities: [], mailbox: "m", since: Date.now() };
    nats.publish(subject(id), JSON.stringify({ ...record, status: "offline", ...fields }));
  };
  write("ended", { status: "terminated" });
  for (let number = 0; number < 3000; number++) write(`inactive-${number}`);
  await nats.flush();
  await manager.launch(Worker, { id: "host" });
  await expect.poll(() => world.stored("registry", "swept")).not.toEqual({});

  let reads = 0;
  nats.subscribe("$JS.API.STREAM.MSG.GET.*", { callback: (_, query) => query.json().next_by_subj && reads++ });
  await nats.flush();
  write("later", { status: "terminated", since: 1 });
  await nats.flush();
  for (const id of ["ended", "later"]) await expect.poll(() => manager.handle(id).$status()).toBe("unknown");
  // The range of up to 1,024 records that held "ended" is read again, and no other.
  expect(reads).toBeLessThan(1200);
  expect(await manager.handle("inactive-7").$status()).toBe("offline");
});
