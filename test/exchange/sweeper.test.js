import { expect, test } from "vitest";
import { Worker } from "../fixtures/agents.js";
import { useWorld } from "../support/world.js";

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
