import { randomBytes } from "node:crypto";
import { Agent, action, state } from "lyceum";
import { expect, test } from "vitest";
import { Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld({ server: { config: "max_payload: 16KB" } });
const bytes = randomBytes(1_500_000);
const same = (got) => Buffer.compare(got, bytes) === 0;

test("a value far over max_payload travels directly, by mail and durably, in order with small ones", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  const mailed = worker.echo(bytes);
  await Promise.all([worker.$send("note", bytes), worker.$send("note", "small")]);
  await manager.launch(Worker, { id: "w" });
  const echoes = await Promise.all([
    mailed,
    worker.echo(bytes),
    worker.$with({ durable: true, id: "big" }).echo(bytes),
  ]);
  expect(echoes.map(same)).toEqual([true, true, true]);
  expect(same(await worker.$with({ id: "big" }).echo("a repeat"))).toBe(true);
  const [first, second] = await worker.notes();
  expect([same(first), second]).toEqual([true, "small"]);
  await expect.poll(() => world.mailCount()).toBe(0);
});

test("it travels as a constructor's argument, as state and as an error's message", async () => {
  class StateObserver extends Agent {
    kept = state(undefined);
    swap = action((value) => {
      const old = this.kept.value;
      this.kept.value = value;
      return old;
    });
    complain = action(() => {
      throw new Error("x".repeat(100_000));
    });
  }
  const manager = await world.connect();
  const observer = await manager.launch(StateObserver, { id: "k" });
  await observer.swap(bytes);
  await observer.$shutdown();
  await manager.launch(StateObserver, { id: "k" });
  expect(same(await observer.swap("small"))).toBe(true);
  await expect.poll(() => world.stored("registry", "part.>")).toEqual({});
  expect((await failure(observer.complain())).message).toHaveLength(100_000);

  const pooled = await manager.launch(Worker, { args: ["y".repeat(100_000)], executor: await world.executor("pool") });
  expect(await pooled.add("")).toHaveLength(100_000);
});

test("past a limit on either side the call fails with TOO_LARGE, and the next one works", async () => {
  const [strict, generous] = [await world.connect({ limits: { maxValueBytes: 100_000 } }), await world.connect()];
  const small = await strict.launch(Worker);
  const big = await generous.launch(Worker);
  await big.note(bytes);
  const calls = [small.note(bytes), generous.handle(small.$id).note(bytes), strict.handle(big.$id).notes()];
  const errors = await Promise.all(calls.map(failure));
  expect(errors.map(({ code }) => code)).toEqual(["TOO_LARGE", "TOO_LARGE", "TOO_LARGE"]);
  expect(errors[0].message).toContain("was not sent");
  expect([await generous.handle(small.$id).notes(), await strict.handle(big.$id).add(1)]).toEqual([[], 1]);
});

test("the default limit is 256 MiB", async () => {
  const worker = await (await world.connect()).launch(Worker);
  expect((await failure(worker.echo(new Uint8Array(257 * 2 ** 20)))).message).toContain("268435456 bytes");
});
