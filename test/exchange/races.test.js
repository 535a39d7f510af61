import { jetstreamManager } from "@nats-io/jetstream";
import { connect as connectNats } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { AgentManager } from "../../dist/src/manager/agent-manager.js";
import { Worker } from "../fixtures/agents.js";
import { startProxy } from "../support/proxy.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld({ limits: { reconnectGrace: 30_000 } });
const upTo = (length) => Array.from({ length }, (_, n) => n);
const id = "worker";

/** A manager behind a proxy. `before(pattern, step)` holds its next request to such a subject until `step` is done. */
async function behindProxy(limits) {
  const proxy = await startProxy(world.server.port);
  world.after(() => proxy.close());
  const patient = { maxReconnectAttempts: -1, reconnectTimeWait: 20 };
  const connection = await connectNats({ servers: proxy.url, token: world.server.token, ...patient });
  world.after(() => connection.close());
  const publish = connection.publish.bind(connection);
  const before = (pattern, step) => {
    connection.publish = (subject, ...rest) => {
      if (!pattern.test(subject)) return publish(subject, ...rest);
      connection.publish = publish;
      void Promise.resolve(step()).then(() => publish(subject, ...rest));
    };
  };
  return { proxy, before, manager: await world.connect({ connection, servers: undefined, nats: undefined, limits }) };
}

async function takeOver() {
  const other = await world.connect();
  await expect.poll(() => other.handle(id).$status()).toBe("offline");
  return other.launch(Worker, { id });
}

test("a message that a replaced run was deleting runs only in its successor", async () => {
  const { proxy, before, manager } = await behindProxy();
  await (await (await world.connect()).register(Worker, { id })).$send("note", "once");
  const old = new Worker();
  before(/MSG\.DELETE/, () => proxy.block());
  const first = await manager.launch(old, { id });
  expect(await (await takeOver()).notes()).toEqual(["once"]);
  proxy.unblock();
  expect(await manager.wait([first])).toMatchObject([{ reason: "replaced" }]);
  expect(old.seen).toEqual([]);
});

test("a replaced run does not mail its waiting calls behind their callers' later ones", async () => {
  const { proxy, manager } = await behindProxy();
  const first = await manager.launch(Worker, { id, maxConcurrency: 1 });
  const handle = (await world.connect()).handle(id);
  await handle.$send("hang");
  await handle.$send("note", "earlier");
  proxy.block();
  await takeOver();
  await expect.poll(() => handle.note("later")).toBe(1);
  proxy.unblock();
  expect(await manager.wait([first])).toMatchObject([{ reason: "replaced" }]);
  expect(await handle.$with({ durable: true }).notes()).toEqual(["later"]);
});

test("an owner that comes back just before its id is taken stops too", async () => {
  const [owner, rival] = [await behindProxy(), await behindProxy()];
  const first = await owner.manager.launch(Worker, { id });
  const handle = (await world.connect()).handle(id);
  owner.proxy.block();
  await expect.poll(() => handle.$status()).toBe("offline");
  rival.before(/registry\.agent\./, async () => {
    owner.proxy.unblock();
    await expect.poll(() => handle.$ping()).toBeGreaterThan(0);
  });
  await rival.manager.launch(Worker, { id });
  expect(await owner.manager.wait([first])).toMatchObject([{ reason: "replaced" }]);
});

test("a caller that missed the notice that its message was taken waits for a blocked agent", async () => {
  const { proxy, manager } = await behindProxy({ reconnectGrace: 2500 });
  const answer = (await manager.register(Worker, { id })).block(4500);
  await expect.poll(() => world.mailCount()).toBe(1);
  proxy.block();
  const launched = (await world.connect()).launch(Worker, { id, executor: "thread" });
  await expect.poll(() => world.mailCount()).toBe(0);
  proxy.unblock();
  expect(await answer).toBe("awake");
  await launched;
});

test("mail keeps its order when a connection drops with more of it than may be on its way at once", async () => {
  const { proxy, before, manager } = await behindProxy();
  const handles = await Promise.all(upTo(2).map((n) => manager.register(Worker, { id: `${id}${n}` })));
  const cut = new Promise((resolve) => before(/mail\.box\./, () => resolve(proxy.stall())));
  const sent = handles.flatMap((handle) => upTo(200).map((n) => handle.$send("note", n)));
  await cut;
  proxy.cut();
  proxy.unblock();
  await Promise.all(sent);
  for (const { $id } of handles) expect(await (await manager.launch(Worker, { id: $id })).notes()).toEqual(upTo(200));
});

test("calls that an agent mails late, after their caller gave it up, still start in order", async () => {
  const { proxy, before, manager } = await behindProxy();
  const worker = new Worker();
  await manager.launch(worker, { id, maxConcurrency: 1 });
  const handle = (await world.connect({ limits: { reconnectGrace: 300 } })).handle(id);
  await handle.$send("gate", "busy");
  for (const n of upTo(3)) await handle.$send("note", n);
  before(/mail\.box\./, () => proxy.block());
  await handle.$with({ durable: true }).$send("note", 3);
  proxy.unblock();
  await expect.poll(() => world.mailCount()).toBe(4);
  worker.open("busy");
  await expect.poll(() => worker.seen.length).toBe(5);
  expect(worker.seen).toEqual(["busy", ...upTo(4)]);
});

test("a caller waits out a short absence of an agent that may have to mail its one-way messages", async () => {
  const { proxy, before, manager } = await behindProxy();
  const worker = new Worker();
  const first = await manager.launch(worker, { id, maxConcurrency: 1, shutdownGrace: 30_000 });
  const handle = (await world.connect()).handle(id);
  await handle.$send("hang");
  await handle.$send("note", "earlier");
  before(/mail\.box\./, () => proxy.block());
  worker.shutdown();
  await expect.poll(() => handle.$status()).toBe("offline");
  const later = handle.$send("note", "later");
  // The time of these round trips is enough for a caller that does not wait to mail it.
  for (const _ of upTo(20)) await world.mailCount();
  proxy.unblock();
  await Promise.all([later, manager.wait([first])]);
  expect(await (await manager.launch(Worker, { id })).notes()).toEqual(["earlier", "later"]);
});

test.each([
  ["plain", {}, /MSG\.DELETE/],
  ["durable", { durable: true }, /registry\.state\./],
])("a %s call that is cancelled while its message is being taken does not start", async (_, options, write) => {
  const { before, manager } = await behindProxy();
  const handle = await (await world.connect()).register(Worker, { id });
  const controller = new AbortController();
  const cancelled = failure(handle.$with({ ...options, signal: controller.signal }).note("cancelled"));
  await expect.poll(() => world.mailCount()).toBe(1);
  const cancel = async () => {
    // The first ping comes back behind the notice that the message is taken, and the second goes behind the cancel.
    await handle.$ping();
    controller.abort();
    await handle.$ping();
  };
  // The first write of the state only shuts out earlier runs.
  before(write, options.durable ? () => before(write, cancel) : cancel);
  await manager.launch(Worker, { id });
  expect((await cancelled).code).toBe("CANCELLED");
  expect(await handle.notes()).toEqual([]);
  await expect.poll(() => world.mailCount()).toBe(0);
});

test("a call behind a control does not overtake mail of which the server's word was lost", async () => {
  const handle = await (await world.connect()).launch(Worker, { id });
  const mail = `LYCEUM_${world.namespace}_MAIL`;
  const streams = (await jetstreamManager(await world.nats())).streams;
  await streams.update(mail, { republish: undefined });
  await handle.$with({ durable: true }).$send("note", "mailed");
  await handle.$ping();
  expect(await handle.notes()).toEqual(["mailed"]);
});

test.each([[[1]], [[3]], [[5]], [[1, 2, 3, 4, 5]]])(
  "no message is skipped when answers %j of a read are lost",
  async (lost) => {
    const connection = await world.nats();
    const subscribe = connection.subscribe.bind(connection);
    let answers = 0;
    connection.subscribe = (subject, { callback, ...options }) => {
      const isLost = (message) => message?.headers?.has("Nats-Num-Pending") && lost.includes(++answers);
      return subscribe(subject, {
        ...options,
        callback: (error, message) => isLost(message) || callback(error, message),
      });
    };
    const manager = await world.connect({ connection, servers: undefined, nats: undefined });
    const worker = await (await world.connect()).register(Worker, { id });
    for (const n of upTo(5)) await worker.$send("note", n);
    await manager.launch(Worker, { id });
    expect(await worker.notes()).toEqual(upTo(5));
    expect(answers).toBeGreaterThan(5);
  },
);

test("a key is erased even if it is rewritten meanwhile, but not what was stored after a given point", async () => {
  const { before, manager } = await behindProxy();
  await manager.register(Worker, { id });
  const [ours, rival] = [manager, await world.connect()].map(
    (each) => AgentManager.membershipOf(each).caller.exchange.stores.registry,
  );
  const rewrite = () => rival.put("hook.a.b", Buffer.from("{}"));
  await rewrite();
  before(/MSG\.DELETE/, rewrite);
  await ours.erase("hook.a.b");
  expect(await ours.last("hook.a.b")).toBeUndefined();

  const { sequence } = await rewrite();
  before(/MSG\.DELETE/, rewrite);
  await ours.erase("hook.a.b", sequence + 1);
  expect(await ours.last("hook.a.b")).toMatchObject({ sequence: sequence + 1 });
});
