import { action } from "lyceum";
import { describe, expect, test } from "vitest";
import { Counter, Diarist, Journal, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const codeOf = async (promise) => (await failure(promise)).code;
const upTo = (length) => Array.from({ length }, (_, n) => n);

describe.each(["nobody", "someone"])("while %s listens to every subject", (who) => {
  async function connect(options) {
    if (who === "someone") {
      const nats = await world.nats();
      nats.subscribe(">", { callback() {} });
      await nats.flush();
    }
    return world.connect(options);
  }

  test("mail outlives its caller, and starts in order before newer calls", async () => {
    const caller = await connect();
    const early = await caller.register(Worker, { id: "w" });
    await Promise.all(upTo(500).map((n) => early.$send("note", n)));
    const abandoned = codeOf(early.note(500));
    await expect.poll(() => world.mailCount()).toBe(501);
    await caller.close();
    expect(await abandoned).toBe("CLOSED");
    const worker = await (await world.connect()).launch(Worker, { id: "w" });
    expect(await worker.notes()).toEqual(upTo(501));
    expect(await world.mailCount()).toBe(0);
  });

  test("an agent that dies in a call is reported lost, and its id can be taken over at once", async () => {
    const manager = await connect({ limits: { reconnectGrace: 500 } });
    const host = await world.serve("--agent", "Worker", "--id", "w");
    const worker = manager.handle("w");
    const call = failure(worker.hang());
    await expect.poll(() => worker.notes()).toEqual(["hang"]);
    host.kill("SIGKILL");
    expect(await call).toMatchObject({ code: "AGENT_LOST", message: expect.stringContaining("may have run") });
    expect(await worker.$status()).toBe("offline");
    const waiting = worker.add(2);
    await manager.launch(Worker, { id: "w" });
    expect(await waiting).toBe(2);
  });

  test("an agent that blocks its event loop is busy, not lost", async () => {
    const manager = await connect({ limits: { reconnectGrace: 200 } });
    const worker = await manager.launch(Worker, { id: "w", executor: "process" });
    await worker.$ping();
    const blocked = worker.block(3000);
    const newcomer = (await world.connect({ limits: { reconnectGrace: 200 } })).handle("w");
    const behind = newcomer.$with({ ifOffline: "fail" }).add(1);
    expect([await newcomer.$status(), await codeOf(manager.launch(Worker, { id: "w" }))]).toEqual([
      "online",
      "ID_TAKEN",
    ]);
    expect([await blocked, await behind]).toEqual(["awake", 1]);
  });

  test("an unknown agent is unknown", async () => {
    const nobody = (await connect()).handle("nobody");
    expect([await codeOf(nobody.add(1)), await nobody.$status()]).toEqual(["UNKNOWN_AGENT", "unknown"]);
  });
});

test.each([
  ["no bound", {}],
  ["one slot", { maxConcurrency: 1 }],
])("calls that race starts and stops all run, once and in order, with %s", async (_, options) => {
  const seen = [];
  class Noter extends Worker {
    note = action((n) => seen.push(n) && new Promise((resolve) => setImmediate(resolve)));
  }
  const [host, caller] = [await world.connect(), await world.connect()];
  const noter = await caller.register(Noter, { id: "n" });
  const calls = [];
  let sending = true;
  const sender = (async () => {
    while (sending) {
      const n = calls.length;
      const kinds = [() => noter.note(n), () => noter.$send("note", n), () => noter.$with({ durable: true }).note(n)];
      calls.push(kinds[n % 50 === 49 ? 2 : n % 2]());
      if (n % 3 !== 0) continue;
      // On a busy machine, a sender that never waits leaves the agent further behind with each round.
      do await new Promise((resolve) => setTimeout(resolve, 1));
      while (sending && calls.length - seen.length > 150);
    }
  })();
  for (let round = 0; round < 6; round++) {
    const running = await host.launch(Noter, { id: "n", ...options });
    const target = calls.length + 20;
    await expect.poll(() => seen.length, { interval: 1 }).toBeGreaterThan(round % 2 ? target : 0);
    await running.$shutdown();
  }
  sending = false;
  await sender;
  await host.launch(Noter, { id: "n", ...options });
  await Promise.all(calls);
  await noter.notes();
  expect(seen).toEqual(upTo(calls.length));
});

test("a call goes to the mailbox when the notice of a stop comes right behind the welcome", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  const nats = await world.nats();
  const root = `lyceum.${world.namespace}`;
  const [channel, closing, bye] = ["aaaaaaaaaaaa-1", "0100000000000100000000000083110000", "08".padEnd(26, "0")];
  nats.subscribe(`${root}.call.w`, {
    max: 1,
    callback(_, hello) {
      const send = (hex) => nats.publish(`${root}.peer.${hello.json().hello}.${channel}`, Buffer.from(hex, "hex"));
      nats.subscribe(`${root}.call.w.${channel}`, { callback: () => send(bye) });
      hello.respond(JSON.stringify({ v: 1, type: "Worker", mailbox: "unused", channel }));
      send(closing);
    },
  });
  await nats.flush();
  await worker.$send("note", 1);
  expect(await world.mailCount()).toBe(1);
});

test("a stop leaves the calls that had not started for the next run", async () => {
  const manager = await world.connect();
  const worker = await manager.launch(Worker, { id: "w", maxConcurrency: 1 });
  const running = codeOf(worker.hang());
  const calls = [worker.note(1), worker.$send("note", 2), worker.note(3)];
  const impatient = codeOf(worker.$with({ ifOffline: "fail" }).note("impatient"));
  await worker.$shutdown();
  expect([await running, await impatient]).toEqual(["CANCELLED", "AGENT_OFFLINE"]);
  calls.push(worker.note(4));
  await manager.launch(Worker, { id: "w" });
  await Promise.all(calls);
  expect(await worker.notes()).toEqual([1, 2, 3, 4]);
});

test("a call that may not wait fails, and mail past its deadline is dropped", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  expect(await worker.$status()).toBe("offline");
  expect([await codeOf(worker.$with({ ifOffline: "fail" }).add(1)), await codeOf(worker.$ping())]).toEqual([
    "AGENT_OFFLINE",
    "AGENT_OFFLINE",
  ]);
  await worker.$with({ timeout: 1000 }).$send("note", "stale message");
  expect(await failure(worker.$with({ timeout: 1001 }).note("stale call"))).toMatchObject({
    code: "TIMEOUT",
    message: expect.stringContaining("in the mailbox"),
  });
  await manager.launch(Worker, { id: "w" });
  expect(await worker.notes()).toEqual([]);
});

test("termination fails queued and later calls and deletes the mail; the id can then begin afresh", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  const queued = codeOf(worker.note(new Uint8Array(2_000_000)));
  await worker.$send("note", "old");
  await worker.$terminate();
  expect([await queued, await codeOf(worker.add(1)), await worker.$status()]).toEqual([
    "AGENT_TERMINATED",
    "AGENT_TERMINATED",
    "terminated",
  ]);
  expect(await world.mailCount()).toBe(0);
  await Promise.all([worker.$terminate(), worker.$shutdown(), worker.$shutdown()]);
  await manager.launch(Worker, { id: "w" });
  expect(await worker.notes()).toEqual([]);
});

test("terminating a running agent from elsewhere fails the calls that wait at it", async () => {
  const worker = await (await world.connect()).launch(Worker, { id: "w", maxConcurrency: 1 });
  const calls = [codeOf(worker.hang()), codeOf(worker.add(1))];
  await worker.$ping();
  await (await world.connect()).handle("w").$terminate();
  expect([...(await Promise.all(calls)), await worker.$status()]).toEqual([
    "CANCELLED",
    "AGENT_TERMINATED",
    "terminated",
  ]);
});

test.each(["constructor", "onStart"])("when %s fails, waiting calls stay queued or get the cause", async (failIn) => {
  const manager = await world.connect();
  const journal = await manager.launch(Journal);
  const launch = (plan, options) => manager.launch(Diarist, { id: "d", args: [journal, plan], ...options });
  const diarist = await manager.register(Diarist, { id: "d" });
  const kept = diarist.say("kept");
  await failure(launch({ failIn }));
  await launch({});
  await kept;
  await diarist.$shutdown();

  const rejected = failure(diarist.say("rejected"));
  await failure(launch({ failIn }, { terminateOnError: true }));
  expect(await rejected).toMatchObject({
    code: "AGENT_TERMINATED",
    message: expect.stringContaining(`${failIn} failed`),
  });
});

test("a full mailbox refuses new mail and keeps the old", async () => {
  const manager = await world.connect({ limits: { maxMailbox: 3 } });
  const worker = await manager.register(Worker, { id: "w" });
  const sent = await Promise.allSettled(upTo(5).map((n) => worker.$send("note", n)));
  expect(sent.map(({ reason }) => reason?.code)).toEqual([undefined, undefined, undefined, "OVERLOADED", "OVERLOADED"]);
  await (await manager.register(Worker, { id: "other" })).$send("note", "its own bound");
  await manager.launch(Worker, { id: "w" });
  expect(await worker.notes()).toEqual([0, 1, 2]);
});

test("past the agent's queue or the caller's bound a call is overloaded", async () => {
  const worker = await (await world.connect()).launch(Worker, { maxConcurrency: 1, maxQueue: 1 });
  const abort = new AbortController();
  const running = codeOf(worker.$with({ signal: abort.signal }).hang());
  const queued = worker.add(1);
  expect([await codeOf(worker.add(10)), await codeOf(worker.$send("add", 10))]).toEqual(["OVERLOADED", "OVERLOADED"]);
  abort.abort();
  expect([await running, await queued]).toEqual(["CANCELLED", 1]);

  const modest = (await world.connect({ limits: { maxPending: 1 } })).handle(worker.$id);
  expect(await Promise.all([modest.add(1), codeOf(modest.add(10))])).toEqual([2, "OVERLOADED"]);
});

test("of launches that race for one id, exactly one wins", async () => {
  const managers = await Promise.all(upTo(4).map(() => world.connect()));
  for (const id of ["a", "b", "c"]) {
    const results = await Promise.allSettled(
      [...managers, managers[0]].map((manager) => manager.launch(Counter, { id })),
    );
    expect(results.map(({ reason }) => reason?.code ?? "won").sort()).toEqual([...Array(4).fill("ID_TAKEN"), "won"]);
    expect(await managers[1].handle(id).add(1)).toBe(1);
  }
});

test("a call that never reached a dead agent waits for the next run", async () => {
  const manager = await world.connect();
  const host = await world.serve("--agent", "Counter", "--id", "c");
  const counter = manager.handle("c");
  await counter.add(1);
  host.kill("SIGKILL");
  await expect.poll(() => counter.$status()).toBe("offline");
  const waiting = counter.add(5);
  await expect.poll(() => world.mailCount()).toBe(1);
  await manager.launch(Counter, { id: "c" });
  expect(await waiting).toBe(5);
});

test("a call to a dead agent that nobody will run again fails", async () => {
  const manager = await world.connect({ limits: { reconnectGrace: 200 } });
  const host = await world.serve("--agent", "Counter");
  const [counter] = await manager.discover();
  host.kill("SIGKILL");
  await expect.poll(() => counter.$status()).toBe("offline");
  expect(await failure(counter.add(1))).toMatchObject({
    code: "AGENT_OFFLINE",
    message: expect.stringContaining("nobody will run it"),
  });
});

test("namespaces share nothing", async () => {
  const [one, other] = [await world.connect(), await world.connect({ namespace: `${world.namespace}-other` })];
  await one.launch(Counter, { id: "c", args: [100] });
  expect([await codeOf(other.handle("c").add(1)), await other.discover()]).toEqual(["UNKNOWN_AGENT", []]);
  expect(await (await other.launch(Counter, { id: "c" })).add(1)).toBe(1);
});
