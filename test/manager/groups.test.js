import { Agent, action, connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { expect, test } from "vitest";
import { Counter, Journal } from "../fixtures/agents.js";
import { startProxy } from "../support/proxy.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

class Before extends Agent {
  static type = "Search";
  query = action(() => "before");
}
class After extends Agent {
  static type = "Search";
  notes = [];
  query = action(() => "after");
  note = action((text) => this.notes.push(text));
}

const servedBy = async (group, calls = 4) => {
  const places = await Promise.all(Array.from({ length: calls }, () => group.where()));
  return [...new Set(places.map(({ id }) => id))].sort().join("");
};

test("a group is read once for all its handles, and later changes cost a read each", async () => {
  const [host, caller, nats] = await Promise.all([world.connect(), world.connect(), world.nats()]);
  await Promise.all(Array.from({ length: 40 }, (_, number) => host.launch(Counter, { id: `member-${number}` })));
  await caller.find({ type: Counter }).add(1);
  const read = [];
  let pings = 0;
  nats.subscribe("$JS.API.STREAM.>", { callback: (_, message) => read.push(message.string()) });
  nats.subscribe(`lyceum.${world.namespace}.peer.*.*`, { callback: () => pings++ });
  await nats.flush();

  await host.launch(Counter, { id: "newcomer" });
  await (await world.connect()).handle("member-0").$shutdown();
  pings = 0;
  for (let calls = 0; calls < 10; calls++) await caller.find({ type: Counter }).add(1);
  await nats.flush();
  expect(read.filter((query) => /subjects_filter|agent\.member-[1-9]/.test(query))).toEqual([]);
  expect(pings).toBeLessThanOrEqual(11);
  const served = await servedBy(caller.find({ type: Counter }), 82);
  expect(served).toContain("newcomer");
  expect(served).not.toContain("member-0");
});

test("an id that is launched again as another type leaves the group", async () => {
  const manager = await world.connect();
  const [a] = await Promise.all(["a", "b"].map((id) => manager.launch(Counter, { id })));
  const counters = manager.find({ type: Counter });
  expect(await servedBy(counters)).toBe("ab");
  await a.$shutdown();
  await manager.launch(Journal, { id: "a" });
  const types = () => Promise.all([1, 2, 3, 4].map(async () => (await counters.$describe()).type));
  await expect.poll(types).toEqual(["Counter", "Counter", "Counter", "Counter"]);
});

test("a member is passed over while its host is off the server, and is called again when it is back", async () => {
  const proxy = await startProxy(Number(new URL(world.server.url).port));
  world.after(() => proxy.close());
  const [near, far] = await Promise.all([world.connect(), world.connect({ servers: proxy.url })]);
  await Promise.all([near.launch(Counter, { id: "a" }), far.launch(Counter, { id: "b" })]);
  proxy.block();
  await expect.poll(() => near.handle("b").$status()).toBe("offline");
  const counters = near.find({ type: Counter });
  expect(await servedBy(counters)).toBe("a");
  proxy.unblock();
  await expect.poll(() => servedBy(counters)).toBe("ab");
});

test("a group's status follows members that are terminated while they are offline", async () => {
  const manager = await world.connect();
  const counters = manager.find({ type: Counter });
  const only = await manager.launch(Counter, { id: "only" });
  expect(await counters.$status()).toBe("online");
  await only.$shutdown();
  expect(await counters.$status()).toBe("offline");
  await only.$terminate();
  expect(await counters.$status()).toBe("unknown");
  expect((await failure(counters.add(1))).code).toBe("UNKNOWN_AGENT");
});

test("in a rolling deploy every kind of call reaches a member that has the action", async () => {
  const manager = await world.connect();
  await Promise.all([manager.launch(Before), manager.launch(Before)]);
  const search = manager.find({ type: "Search" });
  const refusal = await failure(search.note("early"));
  expect(refusal).toMatchObject({ code: "UNKNOWN_ACTION", message: expect.stringContaining("It has: query") });

  const after = new After();
  await Promise.all([manager.launch(after), manager.launch(Before)]);
  const durable = search.$with({ durable: true });
  const sends = [
    (text) => durable.$send("note", text),
    (text) => search.note(text),
    (text) => search.$send("note", text),
    (text) => durable.note(text),
    (text) => search.$with({ id: text }).note(text),
  ];
  for (const [kind, send] of sends.entries()) {
    await manager.launch(Before);
    for (let turn = 0; turn < 3; turn++) await send(`${kind}.${turn}`);
  }
  await expect.poll(() => after.notes).toHaveLength(15);
  const answers = await Promise.all(Array.from({ length: 9 }, () => search.query()));
  expect(new Set(answers)).toEqual(new Set(["before", "after"]));
});

test("a call's timeout and signal also end the search for a member", async () => {
  const proxy = await startProxy(Number(new URL(world.server.url).port));
  world.after(() => proxy.close());
  const counters = (await world.connect({ servers: proxy.url })).find({ type: Counter });
  proxy.stall();
  expect((await failure(counters.$with({ timeout: 20 }).add(1))).code).toBe("TIMEOUT");
  expect((await failure(counters.$with({ signal: AbortSignal.timeout(20) }).add(1))).code).toBe("CANCELLED");
  proxy.unblock();
});

test("a user who may only read the registry, and not subscribe to it, still sees newcomers", async () => {
  const publish =
    '["lyceum.default.call.>", "lyceum.default.peer.>", "$JS.API.STREAM.INFO.*", "$JS.API.STREAM.MSG.GET.*"]';
  const permissions = `{ publish: ${publish}, subscribe: ["_INBOX.>", "lyceum.default.peer._INBOX.>"] }`;
  const users = `{ user: host, password: host }, { user: reader, password: reader, permissions: ${permissions} }`;
  const server = await startNats({ token: false, config: `authorization { users: [${users}] }` });
  world.after(() => server.stop());
  const as = (user) => connect({ servers: server.url, nats: { user, pass: user } });
  const [host, reader] = await Promise.all([as("host"), as("reader")]);
  world.after(() => Promise.all([host.close(), reader.close()]));
  await host.launch(Counter, { id: "a" });
  const counters = reader.find({ type: Counter });
  expect(await servedBy(counters)).toBe("a");
  await host.launch(Counter, { id: "b" });
  await expect.poll(() => servedBy(counters)).toBe("ab");
});
