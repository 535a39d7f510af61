import { Agent, action, state } from "lyceum";
import { expect, test } from "vitest";
import { Worker } from "../../fixtures/agents.js";
import { failure, useWorld } from "../../support/world.js";

const world = useWorld();
const outcomes = async (calls) =>
  (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? "answered").sort();

/** Resolves for all once `count` have come. */
function meeting(count) {
  const waiting = [];
  return () => new Promise((resolve) => waiting.push(resolve) === count && waiting.map((each) => each()));
}

test("a cycle that maxConcurrency would deadlock fails, naming the chain", async () => {
  const manager = await world.connect();
  const a = await manager.launch(Worker, { id: "a", maxConcurrency: 1 });
  const b = await manager.launch(Worker, { id: "b" });
  expect(await failure(a.relay(b, "relay", a, "add", 1))).toMatchObject({
    code: "CALL_CYCLE",
    message: expect.stringContaining('Worker/relay ("a") → Worker/relay ("b") → Worker/add ("a")'),
  });
  expect(await a.add(1)).toBe(1);
});

test("a cycle with a slot to spare, or one that will come free, is no deadlock", async () => {
  const a = await (await world.connect()).launch(Worker, { maxConcurrency: 2 });
  expect(await a.relay(a, "add", 1)).toBe(1);
  const slow = failure(a.$with({ timeout: 1200 }).hang());
  expect([await a.relay(a, "add", 1), (await slow).code]).toEqual([2, "TIMEOUT"]);
});

test("of two agents that call each other at once, one call fails and the other goes on", async () => {
  const both = meeting(2);
  class Caller extends Worker {
    cross = action((peer) => both().then(() => peer.add(1)));
  }
  const manager = await world.connect();
  const [a, b] = await Promise.all([1, 2].map(() => manager.launch(Caller, { maxConcurrency: 1 })));
  expect(await outcomes([a.cross(b), b.cross(a)])).toEqual(["CALL_CYCLE", "answered"]);
});

test("a cycle through the mailbox is found too", async () => {
  class Caller extends Worker {
    again = action(() => this.self().$with({ durable: true }).add(1));
  }
  const caller = await (await world.connect()).launch(Caller, { maxConcurrency: 1 });
  expect((await failure(caller.again())).code).toBe("CALL_CYCLE");
  expect(await caller.add(0)).toBe(0);
});

test("a cycle between onStart hooks is reported", async () => {
  class Eager extends Worker {
    onStart() {
      return this.manager.handle(this.id === "a" ? "b" : "a").add(1);
    }
  }
  const manager = await world.connect();
  for (const id of ["a", "b"]) await manager.register(Eager, { id });
  const first = manager.launch(Eager, { id: "a" });
  await expect.poll(() => world.mailCount()).toBe(1);
  const launches = [first, manager.launch(Eager, { id: "b" })];
  const error = await Promise.race(launches.map((launch) => launch.catch((reason) => reason)));
  expect(error).toMatchObject({ code: "CALL_CYCLE", message: expect.stringMatching(/onStart \("a"\)/) });
  expect(error.message).toMatch(/onStart \("b"\)/);
});

test("a child that calls its starting parent from onStart is reported", async () => {
  class Child extends Agent {
    onStart() {
      return this.manager.handle("parent").add(1);
    }
  }
  class Parent extends Worker {
    onStart() {
      return this.manager.launch(Child);
    }
  }
  expect((await failure((await world.connect()).launch(Parent, { id: "parent" }))).code).toBe("CALL_CYCLE");
});

test("two durable calls that each wait for the other's commit do not hang", async () => {
  const both = meeting(2);
  class Bank extends Agent {
    balance = state(0);
    credit = action(() => ++this.balance.value);
    transfer = action(async (peer) => {
      this.balance.value--;
      await both();
      await peer.credit();
    });
  }
  const manager = await world.connect();
  const [a, b] = await Promise.all([1, 2].map(() => manager.launch(Bank)));
  const durable = { durable: true };
  expect(await outcomes([a.$with(durable).transfer(b), b.$with(durable).transfer(a)])).toEqual([
    "CALL_CYCLE",
    "answered",
  ]);
});
