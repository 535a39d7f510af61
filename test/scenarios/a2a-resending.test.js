// A message that a client sends again must not start its task again, whichever action starts it.
import { Agent, action, currentCall, task } from "lyceum";
import { startGateway } from "lyceum/a2a";
import { beforeEach, expect, test } from "vitest";
import { clientOf, rpc, say, sending, stateOf } from "../a2a/fixtures/protocol.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
let orders;
let routed;
beforeEach(() => {
  [orders, routed] = [[], 0];
});

class Kitchen extends Agent {
  cook = task({ durable: true }, (_job, dish) => void orders.push(dish));
}

class Shop extends Agent {
  order = task((_job, dish) => void orders.push(dish));
  run = action((dish) => {
    routed++;
    return this.order(dish);
  });
  delegate = action((dish) => this.manager.handle("kitchen").cook(dish));
  twice = action(async (dish) => {
    await this.order(`${dish} 1`);
    return this.order(`${dish} 2`);
  });
  linger = action(async (dish) => {
    const started = await this.order(dish);
    if (routed++ === 0) await new Promise((end) => currentCall().signal.addEventListener("abort", end));
    return started;
  });
  tally = action(() => ++routed);
}

/** Two gateways in front of a group of two shops. */
async function setUp() {
  const manager = await world.connect();
  const shops = await Promise.all([manager.launch(Shop), manager.launch(Shop)]);
  await manager.launch(Kitchen, { id: "kitchen" });
  const agents = { shop: manager.find({ type: "Shop" }) };
  const gateways = await Promise.all([startGateway(manager, { agents }), startGateway(manager, { agents })]);
  return { shops, url: gateways[0].url, clients: await Promise.all(gateways.map(({ url }) => clientOf(url))) };
}

test.each([
  ["run", ["pizza"]],
  ["delegate", ["pizza"]],
  ["twice", ["pizza 1", "pizza 2"]],
])("copies that reach %s at once start its tasks once", async (skill, expected) => {
  const { clients } = await setUp();
  const message = say(skill, "pizza");
  const tasks = await Promise.all([...clients, ...clients].map((client) => client.sendMessage(message)));
  expect(new Set(tasks.map(({ id }) => id)).size).toBe(1);
  expect(orders).toEqual(expected);
  expect((await clients[0].sendMessage(say(skill, "pizza"))).id).not.toBe(tasks[0].id);
});

test("a later copy needs no agent, and may have its keys in another order", async () => {
  const { url, shops } = await setUp();
  const send = async (data) => (await rpc(url, "SendMessage", sending("run", [{ data }], { messageId: "m" }))).result;
  const first = await send({ dish: "pizza", size: 2 });
  await Promise.all(shops.map((shop) => shop.$shutdown()));
  expect(await send({ size: 2, dish: "pizza" })).toEqual(first);
  expect([routed, orders.length]).toEqual([1, 1]);
});

test("a caller that gave up before the answer gets the task that had started", async () => {
  const { clients } = await setUp();
  const [message, abort] = [say("linger", "pizza"), new AbortController()];
  const givenUp = failure(clients[0].sendMessage(message, { signal: abort.signal }));
  await expect.poll(() => routed).toBe(1);
  abort.abort();
  await givenUp;
  expect([stateOf(await clients[1].sendMessage(message)), orders]).toEqual(["COMPLETED", ["pizza"]]);
});

test("an action that starts no task runs for each copy", async () => {
  const { clients } = await setUp();
  const message = say("tally", "x");
  for (const client of clients) await client.sendMessage(message);
  expect(routed).toBe(2);
});
