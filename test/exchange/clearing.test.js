import { Agent, action } from "lyceum";
import { expect, test } from "vitest";
import { useWorld } from "../support/world.js";

const world = useWorld();
const upTo = (length) => Array.from({ length }, (_, n) => n);

/** Answers at once, except the calls whose number is in `slow`. */
class Desk extends Agent {
  ran = [];

  constructor(slow = []) {
    super();
    this.slow = slow;
  }

  handle = action((n) => {
    this.ran.push(n);
    return this.slow.includes(n) ? new Promise(() => {}) : n;
  });
}

/** Counts the requests of one kind that reach the mail stream. */
async function counting(kind) {
  const nats = await world.nats();
  const subscription = nats.subscribe(`$JS.API.STREAM.${kind}.LYCEUM_${world.namespace}_MAIL`, { callback() {} });
  await nats.flush();
  return () => nats.flush().then(() => subscription.getReceived());
}

test("the letters of many answered durable calls go with few requests, and other mail stays", async () => {
  const manager = await world.connect();
  const [desk, other] = [await manager.register(Desk, { id: "a" }), await manager.register(Desk, { id: "b" })];
  await other.$send("handle", 0);
  const calls = Promise.all(upTo(600).map((n) => desk.$with({ durable: true }).handle(n)));
  await expect.poll(() => world.mailCount()).toBe(601);
  const [purges, deletes] = [await counting("PURGE"), await counting("MSG.DELETE")];
  await manager.launch(Desk, { id: "a" });
  expect(await calls).toEqual(upTo(600));
  await expect.poll(() => world.mailCount()).toBe(1);
  expect(await purges()).toBeGreaterThan(0);
  expect((await purges()) + (await deletes())).toBeLessThan(300);
});

test.each([[[0]], [[30]], [[9, 10, 250, 399]]])("calls %j, which still run, keep their letters", async (slow) => {
  const manager = await world.connect();
  const desk = (await manager.register(Desk, { id: "a" })).$with({ durable: true });
  const calls = upTo(400).map((n) => desk.handle(n));
  await expect.poll(() => world.mailCount()).toBe(400);
  await manager.launch(new Desk(slow), { id: "a", shutdownGrace: 10 });
  await Promise.all(calls.filter((_, n) => !slow.includes(n)));
  await desk.$shutdown();
  await expect.poll(() => world.mailCount()).toBe(slow.length);

  const next = new Desk();
  await manager.launch(next, { id: "a" });
  expect(await Promise.all(calls)).toEqual(upTo(400));
  expect(next.ran).toEqual(slow);
});
