import { expect, test } from "vitest";
import { Counter, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const ids = (handles) => handles.map(({ $id }) => $id);

test("running gives what this manager launched and has not stopped", async () => {
  const [manager, other] = [await world.connect(), await world.connect()];
  await other.launch(Counter, { id: "foreign" });
  for (const id of ["b", "gone", "a"]) await manager.launch(Worker, { id });
  await manager.handle("gone").$shutdown();
  const running = manager.running();
  expect(ids(running)).toEqual(["b", "a"]);

  await manager.close();
  expect(manager.running()).toEqual([]);
  expect(await manager.wait(running)).toEqual(["b", "a"].map((id) => ({ id, reason: "closed" })));
});

test("a wait until an error passes over a clean stop, and ends at a failure or when all have stopped", async () => {
  const manager = await world.connect();
  const [clean, failing, idle] = await Promise.all([1, 2, 3].map(() => manager.launch(Worker)));
  const waited = manager.wait([clean, failing, idle], { until: "error" });
  await clean.$shutdown();
  await failing.quit({ error: new Error("gave up") });
  expect((await waited).map(({ reason }) => reason)).toEqual(["shutdown", "error"]);

  await idle.quit();
  expect(await manager.wait([clean, idle], { until: "error" })).toHaveLength(2);
});

test("stats counts the work of anyone's agent, online or not", async () => {
  const [manager, other] = [await world.connect(), await world.connect()];
  const busy = await other.launch(Worker, { id: "busy", maxConcurrency: 1 });
  await busy.review("text");
  for (let n = 0; n < 3; n++) await busy.$send("hang");
  await expect.poll(() => manager.stats(busy)).toEqual({ running: 1, queued: 2, tasks: 1, mail: 0 });

  await busy.$shutdown();
  expect(await manager.stats(busy)).toEqual({ running: 0, queued: 0, tasks: 0, mail: 2 });
  expect((await failure(manager.stats(manager.handle("nobody")))).code).toBe("UNKNOWN_AGENT");
});

test.each([
  [(manager) => manager.discover(Counter), /takes a query, such as/],
  [(manager) => manager.wait([], 100), /takes an object of options/],
  [(manager) => manager.launch(Counter, "id"), /takes an object of options/],
  [(manager) => manager.find(), /takes a query, such as/],
  [(manager) => manager.discover({ online: "yes" }), /online must be true or false/],
  [(manager) => manager.wait([manager.find({ type: Counter })]), /stands for no one agent/],
  [(manager) => manager.wait([], { until: "any" }), /"all", "first" or "error"/],
  [(manager) => manager.launch(Counter, { executor: { pool: "p", timeout: 1 } }), /It takes: pool, wait/],
  [() => world.connect({ servers: 4222 }), /servers must be an address/],
  [() => world.connect({ servers: undefined, connection: Promise.resolve() }), /Is an await missing/],
  [() => world.connect({ replicas: 1.5 }), /whole number from 1 to 5/],
])("%s is refused, with the fix", async (slip, fix) => {
  const manager = await world.connect();
  expect(await failure((async () => slip(manager))())).toMatchObject({
    code: "INVALID_ARGUMENT",
    message: expect.stringMatching(fix),
  });
});
