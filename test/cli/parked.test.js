import { expect, test } from "vitest";
import { Counter, Worker } from "../fixtures/agents.js";
import { useWorld } from "../support/world.js";
import { commandsIn } from "./fixtures/live.js";

const world = useWorld({ limits: { durableTries: 1 } });
const { lyceum, json } = commandsIn(world);
const parkedIds = async () => (await json("parked")).calls.map(({ id }) => id);

/** A Counter has no action "note", so it sets these aside. A Worker has one. */
async function parkNotes(manager, ...ids) {
  const counter = await manager.launch(Counter, { id: "agent" });
  for (const id of ids) await counter.$with({ durable: true, id }).$send("note", id);
  await expect.poll(async () => (await parkedIds()).sort()).toEqual(ids);
  return counter;
}

test("lyceum parked lists a call that killed its agent", async () => {
  const manager = await world.connect();
  const worker = await manager.launch(Worker, { id: "w", executor: "process", restart: { backoff: 1 } });
  await expect(worker.$with({ durable: true, id: "fatal" }).exit(7)).rejects.toThrow(/lyceum parked/);
  expect((await lyceum("parked")).stdout).toMatch(/^fatal +w +exit\(7\) .* its agent died/m);
  expect((await json("parked", "--agent", "other")).calls).toEqual([]);
});

test("a retried call runs once the cause is mended, and a dropped one never does", async () => {
  const manager = await world.connect();
  await (await parkNotes(manager, "a", "b")).$shutdown();
  const worker = await manager.launch(Worker, { id: "agent" });

  expect(await lyceum("parked", "--drop")).toMatchObject({ code: 2 });
  expect(await lyceum("parked", "--drop", "a", "typo")).toMatchObject({ code: 1, stdout: "" });
  expect(await lyceum("parked", "--drop", "a")).toMatchObject({ code: 0, stdout: "a of agent: dropped\n" });
  expect((await json("parked", "--retry")).calls).toMatchObject([{ id: "b", args: ["b"], outcome: "retried" }]);
  await expect.poll(() => worker.notes()).toEqual(["b"]);
  expect(await parkedIds()).toEqual([]);
});

test("a call that can't be retried stays parked", async () => {
  await (await parkNotes(await world.connect(), "a")).$terminate();
  expect(await lyceum("parked", "--retry")).toMatchObject({ code: 1, stderr: expect.stringContaining("terminated") });
  expect(await parkedIds()).toEqual(["a"]);
});
