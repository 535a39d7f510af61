import { inspect } from "node:util";
import { Agent, action, broadcast, currentCall, LyceumError, RemoteError } from "lyceum";
import { expect, test } from "vitest";
import { Counter, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const codeOf = async (promise) => (await failure(promise)).code;

test("one caller's calls start in the order sent", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const numbers = Array.from({ length: 5000 }, (_, n) => n);
  await Promise.all(numbers.map((n) => (n % 3 ? worker.note(n) : worker.$send("note", n))));
  expect(await worker.notes()).toEqual(numbers);
});

test("a call to an online agent is one message each way, and touches no stream", async () => {
  const counter = await (await world.connect()).launch(Counter);
  await counter.add(1);
  const nats = await world.nats();
  const seen = [];
  nats.subscribe(">", { callback: (_, { subject, data }) => seen.push({ subject, size: data.length }) });
  await nats.flush();
  await counter.add(1);
  await counter.add(1);
  // Anything of 13 bytes is an acknowledgement that found no call to ride on.
  const messages = () => seen.filter(({ subject, size }) => size > 13 && subject.includes(`.${world.namespace}.`));
  await expect
    .poll(() => messages().map(({ subject }) => subject.split(".")[2]))
    .toEqual(["call", "peer", "call", "peer"]);
});

test("a one-way message is acknowledged before its action can block the agent", async () => {
  const worker = await (await world.connect()).launch(Worker, { executor: "process", shutdownGrace: 0 });
  const { pid } = await worker.where();
  await expect(worker.$send("block", 600_000)).resolves.toBeUndefined();
  process.kill(pid, "SIGKILL");
});

test("options of the wrong kind are refused, not ignored", async () => {
  const worker = await (await world.connect()).launch(Worker);
  for (const options of [1000, null, [], "fast"])
    expect(() => worker.$with(options)).toThrow(/takes an object of options/);
  expect(() => worker.$with({ durable: "no" })).toThrow(/durable must be true or false/);
  await expect(worker.$shutdown(true)).rejects.toThrow(/takes an object of options/);
  await expect(worker.$shutdown({ terminate: "yes" })).rejects.toThrow(/terminate must be true or false/);
  expect(await worker.$status()).toBe("online");
});

test("an action that asks its own agent to stop does not wait for itself", async () => {
  class Leaver extends Worker {
    leave = action(async () => {
      await this.self().$shutdown();
      return "left";
    });
  }
  const manager = await world.connect();
  const leaver = await manager.launch(Leaver, { id: "l", cancelActionsOnShutdown: false, shutdownGrace: 600_000 });
  expect(await leaver.leave()).toBe("left");
  await manager.wait([leaver]);
  expect(await leaver.$status()).toBe("offline");
});

test("an error has the agent's frames and the caller's", async () => {
  const worker = await (await world.connect()).launch(Worker);
  async function theCallingFunction() {
    await worker.fail();
  }
  const error = await failure(theCallingFunction());
  expect(error).toBeInstanceOf(RemoteError);
  expect(error.stack).toMatch(/^TypeError: it broke\n.*failInsideTheAgent[\s\S]*called from[\s\S]*theCallingFunction/);
  expect(error.cause).toBeInstanceOf(RangeError);
  expect(error.retry).toBe("[Function: retry]");
});

test("each bad call fails by itself with a clear error, and the agent goes on", async () => {
  const manager = await world.connect();
  const worker = await manager.launch(Worker, { id: "w" });
  const cases = [
    [manager.handle("nobody").add(1), "UNKNOWN_AGENT", /no agent "nobody"/],
    [worker.subtract(1), "UNKNOWN_ACTION", /no action "subtract". It has: add, add-checked/],
    [worker.$send("subtract"), "UNKNOWN_ACTION", /subtract/],
    [worker.echo({ on: { click() {} } }), "UNSERIALIZABLE", /was not sent: args\[0\]\.on\.click is a function/],
    [worker.makeFunction(), "UNSERIALIZABLE", /ran, but its result\.list\[0\] is a function/],
    [worker.addChecked(1.5), "INVALID_ARGUMENT", /Worker\/add-checked refused its arguments. args\[0\]: /],
    [worker.addChecked(1, 2), "INVALID_ARGUMENT", /takes 1 arguments, but got 2/],
  ].map(([call, ...rest]) => [failure(call), ...rest]);
  for (const [call, code, message] of cases) {
    expect(await call).toBeInstanceOf(LyceumError);
    expect(await call).toMatchObject({ code, message: expect.stringMatching(message) });
  }
  expect(await worker.add(1)).toBe(1);
});

test.each(["secret", "constructor", "onStart", "shutdown", "__proto__", "toString", "seen", "$shutdown"])(
  "%s is not an action, and can't be called",
  async (name) => {
    const worker = await (await world.connect()).launch(Worker);
    expect(await codeOf(worker.$call(name))).toBe("UNKNOWN_ACTION");
  },
);

test.each(["a.b", "*", ">", "two words", "line\r\nbreak", "名前/ünï%2E", "x".repeat(256), "é".repeat(128)])(
  "the id %j is an address like any other",
  async (id) => {
    const manager = await world.connect();
    const waiting = (await manager.register(Counter, { id })).where();
    await manager.launch(Counter, { id });
    expect((await waiting).id).toBe(id);
    expect((await manager.discover()).map((handle) => handle.$id)).toEqual([id]);
  },
);

test("bad ids and options are refused at once", async () => {
  const manager = await world.connect();
  for (const id of ["", "x".repeat(257), "\ud800", 5]) expect(() => manager.handle(id)).toThrow(/1 to 256 bytes/);
  const handle = manager.handle("a");
  expect(() => handle.$with({ timout: 5 })).toThrow(/no option "timout"/);
  expect(() => handle.$with({ timeout: Number.NaN })).toThrow(/timeout must be a number/);
  expect(() => handle.$with({ signal: new AbortController() })).toThrow(/controller\.signal/);
  expect(() => handle.$with({ ifOffline: "wait" })).toThrow(/"queue" or "fail"/);
});

test("a handle can be awaited, printed and put in JSON without calling anything", async () => {
  const handle = (await world.connect()).handle("a@b");
  expect(await handle).toBe(handle);
  expect([inspect(handle), `${handle}`, JSON.stringify(handle)]).toEqual([
    "Handle('a@b')",
    "Handle('a@b')",
    '{"$handle":"a@b"}',
  ]);
});

test("a handle that arrives is bound to the receiver's connection", async () => {
  const [first, second] = [await world.connect(), await world.connect()];
  const counter = await second.launch(Counter);
  const worker = await second.launch(Worker);
  await first.handle(worker.$id).note(first.handle(counter.$id));
  await first.close();
  const [kept] = await worker.notes();
  expect(await kept.add(2)).toBe(2);
});

test("an action knows its call, and who made it", async () => {
  const manager = await world.connect();
  const [a, b] = [await manager.launch(Worker, { id: "a" }), await manager.launch(Worker)];
  expect(currentCall()).toBeUndefined();
  expect(await b.$with({ id: "order-7" }).caller()).toEqual({
    id: "order-7",
    source: expect.stringMatching(/^client:/),
  });
  const nested = await a.relay(b, "caller");
  expect([nested.source, nested.sourceHandle.$id]).toEqual(["a", "a"]);
});

test("a deadline reaches nested calls, and stops them", async () => {
  const manager = await world.connect();
  const [a, b] = [await manager.launch(Worker), await manager.launch(Worker)];
  const before = Date.now();
  const { deadline } = await a.$with({ timeout: 50_000 }).relay(b, "caller");
  expect(deadline).toBeGreaterThanOrEqual(before + 50_000);
  expect(deadline).toBeLessThanOrEqual(Date.now() + 50_002);
  expect(await failure(a.$with({ timeout: 1000 }).relay(b, "hang"))).toMatchObject({
    code: "TIMEOUT",
    message: expect.stringContaining("at the agent"),
  });
  await expect.poll(() => b.stops()).toEqual(["hang:TIMEOUT"]);
  expect(await b.$with({ timeout: 2 ** 40 }).add(1)).toBe(1);
});

test("a cancellation reaches nested calls", async () => {
  const manager = await world.connect();
  const [a, b] = [await manager.launch(Worker), await manager.launch(Worker)];
  const abort = new AbortController();
  const call = failure(a.$with({ signal: abort.signal }).relay(b, "hang"));
  await expect.poll(() => b.notes()).toEqual(["hang"]);
  abort.abort("enough");
  expect(await call).toMatchObject({ code: "CANCELLED", cause: "enough" });
  await expect.poll(() => b.stops()).toEqual(["hang:CANCELLED"]);
});

test("work that an action leaves running is free of its deadline", async () => {
  class Starter extends Agent {
    begin = action((peer) => {
      this.later = new Promise(setImmediate).then(() => peer.caller());
    });
    collect = action(() => this.later);
  }
  const manager = await world.connect();
  const starter = await manager.launch(Starter);
  await starter.$with({ timeout: 50_000 }).begin(await manager.launch(Worker));
  expect(await starter.collect()).toMatchObject({ source: starter.$id, deadline: undefined });
});

test("a cancelled call stops at each stage: unsent, in the mailbox, behind maxConcurrency and running", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  const cancellable = (name, ...args) => {
    const abort = new AbortController();
    const code = codeOf(worker.$with({ signal: abort.signal }).$call(name, ...args));
    return () => abort.abort() ?? code;
  };
  expect(await codeOf(worker.$with({ signal: AbortSignal.abort() }).note("never made"))).toBe("CANCELLED");
  expect(await cancellable("note", "unsent")()).toBe("CANCELLED");

  const mailed = cancellable("note", "mailed");
  await worker.$send("note", "kept");
  expect(await world.mailCount()).toBe(2);
  expect(await mailed()).toBe("CANCELLED");
  await expect.poll(() => world.mailCount()).toBe(1);

  const instance = new Worker();
  await manager.launch(instance, { id: "w", maxConcurrency: 1 });
  const running = cancellable("hang");
  await expect.poll(() => instance.seen).toEqual(["kept", "hang"]);
  const queued = cancellable("note", "queued");
  await worker.$ping();
  expect([await queued(), await running()]).toEqual(["CANCELLED", "CANCELLED"]);
  expect(await worker.notes()).toEqual(["kept", "hang"]);
  expect(instance.stopped).toEqual(["hang:CANCELLED"]);
});

test("a reply that comes after the timeout is ignored", async () => {
  const worker = await (await world.connect()).launch(Worker);
  await worker.$ping();
  expect(await codeOf(worker.$with({ timeout: 200 }).gate("late"))).toBe("TIMEOUT");
  await worker.open("late", "too late");
  expect(await worker.echo("next")).toBe("next");
});

test("closing a manager fails its open calls, and later ones", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const manager = await world.connect();
  const handle = manager.handle(worker.$id);
  const open = codeOf(handle.hang());
  await expect.poll(() => worker.notes()).toEqual(["hang"]);
  await manager.close();
  expect([await open, await codeOf(handle.add(1)), await codeOf(manager.launch(Counter))]).toEqual([
    "CLOSED",
    "CLOSED",
    "CLOSED",
  ]);
});

test("a broadcast gives every result in order, and keeps to its bound", async () => {
  const manager = await world.connect();
  const handles = [
    await manager.launch(Counter, { args: [1] }),
    manager.handle("nobody"),
    await manager.launch(Counter),
  ];
  let open = 0;
  let most = 0;
  const call = (handle) => {
    most = Math.max(most, ++open);
    return handle.add(1).finally(() => open--);
  };
  expect(await broadcast(handles, call, { concurrency: 2 })).toMatchObject([
    { id: handles[0].$id, status: "fulfilled", value: 2 },
    { id: "nobody", status: "rejected", reason: { code: "UNKNOWN_AGENT" } },
    { id: handles[2].$id, status: "fulfilled", value: 1 },
  ]);
  expect(most).toBe(2);
});
