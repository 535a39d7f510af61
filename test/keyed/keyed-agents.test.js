// Agents by key, on one server and in this process. The faults across processes are in test/scenarios.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action, task, timer } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test } from "vitest";
import { Notes } from "../fixtures/keyed.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld({ limits: { reconnectGrace: 200 } });

/** A subclass of Notes that says which keys are running and how often one has started. */
function watched() {
  const seen = { running: new Set(), starts: [], most: 0 };
  class Watched extends Notes {
    static type = `Watched-${world.namespace}`;
    onStart() {
      seen.starts.push(this.key);
      seen.most = Math.max(seen.most, seen.running.add(this.key).size);
    }
    onStop() {
      seen.running.delete(this.key);
    }
  }
  return [Watched, seen];
}

const statusOf = (handle) => expect.poll(() => handle.$status());

test("the first call starts an agent, an idle one stops, and the next call finds its state", async () => {
  const [host, caller] = await Promise.all([world.connect(), world.connect()]);
  await host.serve(Notes, { idle: 30 });
  const notes = caller.get(Notes, "a/b c");
  expect(notes.$id).toBe("Notes/a/b c");
  expect(await notes.add("one")).toBe(1);
  expect((await notes.where()).key).toBe("a/b c");
  await statusOf(notes).toBe("offline");
  expect(await (await world.connect()).handle("Notes/a/b c").add("two")).toBe(2);
  expect(await caller.get("Notes", "other").$with({ durable: true }).all()).toEqual([]);
  expect((await caller.handle("Notes/third").$describe()).type).toBe("Notes");
});

test("calls and mail wait for a host, and only a served type's ids are keys for handle()", async () => {
  const [host, caller] = await Promise.all([world.connect(), world.connect()]);
  expect((await failure(caller.handle("Notes/a").all())).code).toBe("UNKNOWN_AGENT");
  await caller.get(Notes, "b").$send("add", "mail");
  const waiting = caller.get(Notes, "a").add("call");
  expect((await failure(caller.get(Notes, "c").$with({ ifOffline: "fail" }).all())).message).toMatch(/offline/);
  const served = await host.serve(Notes, { args: (key) => [key.toUpperCase()] });
  expect(await waiting).toBe(1);
  await statusOf(caller.handle("Notes/b")).toBe("online");
  expect((await caller.get(Notes, "b").where()).key).toBe("B");

  await served.close();
  expect(await caller.handle("Notes/b").$status()).toBe("offline");
  expect(await world.stored("registry", "keyed.Notes.>")).toEqual({});
  await (await world.connect()).handle("Notes/new").$send("add", "mail");
  expect(await world.mailCount()).toBe(1);
});

test("a call to a type that nobody serves times out with a word on serve()", async () => {
  const manager = await world.connect();
  const call = manager.get("Unserved", "a").$with({ timeout: 1000 }).say();
  await expect(call).rejects.toThrow('calls serve() for the type "Unserved"');
});

test("a timer is not work, and a call, a stream or a task is", async () => {
  const gate = {};
  gate.promise = new Promise((resolve) => Object.assign(gate, { resolve }));
  class Busy extends Agent {
    tick = timer(5, () => {});
    call = action(() => gate.promise);
    stream = action(async function* () {
      yield await gate.promise;
    });
    job = task(() => gate.promise);
  }
  const manager = await world.connect();
  await manager.serve(Busy, { idle: 20, shutdownGrace: 0 });
  const [call, stream, job] = ["call", "stream", "job"].map((key) => manager.get(Busy, key)[key]());
  await Promise.all([stream, job, manager.get(Busy, "none").$ping()]);
  await statusOf(manager.get(Busy, "none")).toBe("offline");
  await sleep(60);
  gate.resolve(7);
  expect([await call, (await (await stream).next()).value, await (await job).result()]).toEqual([7, 7, 7]);
  await statusOf(manager.get(Busy, "job")).toBe("offline");
});

test("at maxAgents the longest idle agent makes room, and calls wait while all have work", async () => {
  const [Watched, seen] = watched();
  const manager = await world.connect();
  await manager.serve(Watched, { maxAgents: 2 });
  for (const key of ["a", "b", "a", "c"]) await manager.get(Watched, key).add(key);
  expect([...seen.running].sort()).toEqual(["a", "c"]);
  const keys = ["d", "e", "f", "g", "h", "i"];
  expect(await Promise.all(keys.map((key) => manager.get(Watched, key).addSlowly(key, 20)))).toEqual(keys.map(() => 1));
  expect(seen.most).toBe(2);
});

test("a key that is always to run starts with no call, never idles, and moves when its host closes", async () => {
  const [Watched, seen] = watched();
  const [first, second] = await Promise.all([world.connect(), world.connect()]);
  await first.serve(Watched, { always: ["main"], idle: 0 });
  await second.serve(Watched, { always: ["main"], idle: 0 });
  await sleep(30);
  expect(seen.starts).toEqual(["main"]);
  await first.close();
  await expect.poll(() => seen.starts).toEqual(["main", "main"]);
  await second.get(Watched, "main").$shutdown();
  await expect.poll(() => seen.starts.length).toBe(3);
});

test.each(["constructor", "onStart"])(
  "a failing %s fails calls with the cause, and mail has it retried",
  async (at) => {
    const tries = [];
    const attempt = (where) => {
      if (where === at && tries.push(Date.now()) === 1) throw new Error("no database");
    };
    class Fragile extends Notes {
      static type = `Fragile-${at}`;
      made = attempt("constructor");
      onStart() {
        attempt("onStart");
      }
    }
    const manager = await world.connect();
    await manager.serve(Fragile);
    const fragile = manager.get(Fragile, "a");
    const [error] = await Promise.all([failure(fragile.add("call")), fragile.$send("add", "mail")]);
    expect(error).toMatchObject({
      code: "AGENT_OFFLINE",
      message: expect.stringMatching(/could not start.*no database/),
    });
    await statusOf(fragile).toBe("online");
    expect(await fragile.all()).toEqual(["mail"]);
    expect(tries[1] - tries[0]).toBeGreaterThanOrEqual(600);
  },
);

test("stopping or inspecting a key does not start it, and a terminated one stays so", async () => {
  const [Watched, seen] = watched();
  const manager = await world.connect();
  await manager.serve(Watched);
  const agent = manager.get(Watched, "a");
  await agent.$shutdown();
  expect(await manager.stats(agent)).toMatchObject({ running: 0, mail: 0 });
  await agent.$terminate();
  expect((await failure(agent.all())).code).toBe("AGENT_TERMINATED");
  expect(seen.starts).toEqual([]);
});

test("keys work while someone subscribes to every subject", async () => {
  const [manager, spy] = await Promise.all([world.connect(), world.nats()]);
  spy.subscribe(">", { callback() {} });
  await spy.flush();
  await manager.serve(Notes);
  expect(await manager.get(Notes, "a").add(1)).toBe(1);
});

test("a cold start is a span in the trace of the call that needed it", async () => {
  const telemetry = captureTelemetry();
  onTestFinished(() => telemetry.stop());
  const manager = await world.connect();
  await manager.serve(Notes);
  await manager.get(Notes, "a").add(1);
  const named = (name) => telemetry.spans().filter((span) => span.name === name);
  const [activation] = named("activate Notes");
  expect(named("Notes/add").map((span) => span.spanContext().spanId)).toContain(activation.parentSpanContext.spanId);
  expect(named("start Notes")[0].parentSpanContext.spanId).toBe(activation.spanContext().spanId);
});

test("bad keys and options are refused, and nothing is stored", async () => {
  const manager = await world.connect();
  for (const key of ["", "x".repeat(251), 42, undefined, "\ud800"]) {
    expect(() => manager.get(Notes, key)).toThrow(/A key of Notes must be text of 1 to 250 bytes/);
  }
  expect(() => manager.get("a/b", "c")).toThrow(/has a "\/"/);
  expect(() => manager.get({}, "c")).toThrow(/type/);
  for (const [options, message] of [
    [{ idle: -1 }, /idle must be/],
    [{ args: [1] }, /args must be a function/],
    [{ always: "main" }, /always must be an array/],
    [{ always: [""] }, /A key of Notes/],
    [{ always: ["a", "b"], maxAgents: 1 }, /Raise maxAgents/],
    [{ maxConcurrency: 0 }, /maxConcurrency/],
    [{ executor: "thread" }, /no option "executor"/],
  ]) {
    expect((await failure(manager.serve(Notes, options))).message).toMatch(message);
  }
  expect((await failure(manager.serve(new Notes()))).message).toMatch(/takes a class/);
  const answer = await (await world.nats()).request(`$JS.API.STREAM.INFO.LYCEUM_${world.namespace}_REGISTRY`);
  expect(answer.json().error.code).toBe(404);
});
