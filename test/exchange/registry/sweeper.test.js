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
  // Any host may take the next turn to sweep, and holds it for its own interval. With default limits that is an hour.
  const host = world.node([HOST, JSON.stringify(limits)]);
  await host.printed(/launched/);
  host.kill("SIGKILL");
  const owners = async () => Object.keys(await world.stored("registry")).map((subject) => subject.split(".").at(-1));
  await expect.poll(async () => new Set((await owners()).filter((id) => id !== "sweep"))).toEqual(new Set(["kept"]));
});
