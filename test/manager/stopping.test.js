import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Agent, action, loop, offload, state, task, timer } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { Deferred } from "../../dist/src/async/deferred.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

class Gated extends Agent {
  runs = state(0);
  count = action(() => this.runs.value);

  constructor(onStop = () => {}) {
    super();
    this.stopping = onStop;
  }

  async onStop() {
    await this.stopping();
    this.runs.value++;
  }
}

/** A launch, once it has begun to wait for the id's owner. */
async function waitingLaunch(manager, id) {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const launching = manager.launch(Gated, { id });
  launching.catch(() => {});
  await expect
    .poll(() => telemetry.logs().map(({ body }) => body))
    .toContain("The launch waits for the id's last owner to stop");
  return { launching };
}

test("close() stops launches that overlapped together, and the others newest first", async () => {
  const manager = await world.connect();
  const stopped = [];
  const allStopping = new Deferred();
  let stopping = 0;
  const together = async () => {
    if (++stopping === 3) allStopping.resolve();
    await allStopping.promise;
    stopped.push("room");
  };
  await manager.launch(Gated, { args: [() => stopped.push("first")] });
  await Promise.all([1, 2, 3].map(() => manager.launch(Gated, { args: [together], shutdownGrace: 60_000 })));
  await manager.launch(Gated, { args: [() => stopped.push("last")] });
  await manager.close();
  expect(stopped).toEqual(["last", "room", "room", "room", "first"]);
});

test("a launch waits for an owner that is in onStop, and gets the state that it left", async () => {
  const [old, next] = [await world.connect(), await world.connect()];
  const [entered, gate] = [new Deferred(), new Deferred()];
  const onStop = () => entered.resolve() ?? gate.promise;
  const handle = await old.launch(Gated, { id: "a", args: [onStop], shutdownGrace: 60_000 });
  expect((await failure(next.launch(Gated, { id: "a" }))).code).toBe("ID_TAKEN");
  const stopped = handle.$shutdown();
  await entered.promise;
  const { launching } = await waitingLaunch(next, "a");
  gate.resolve();
  expect(await (await launching).count()).toBe(1);
  await stopped;
});

test("a launch waits for an owner whose manager is closing, before its turn to stop has come", async () => {
  const [old, next] = [await world.connect(), await world.connect()];
  const gate = new Deferred();
  await old.launch(Gated, { id: "a" });
  await old.launch(Gated, { args: [() => gate.promise], shutdownGrace: 60_000 });
  void old.close();
  const { launching } = await waitingLaunch(next, "a");
  gate.resolve();
  expect(await (await launching).count()).toBe(1);
});

test("close() ends a launch that waits for an owner, and leaves that owner alone", async () => {
  const [old, next] = [await world.connect(), await world.connect()];
  const gate = new Deferred();
  await old.launch(Gated, { id: "a", args: [() => gate.promise], shutdownGrace: 60_000 });
  const closed = old.close();
  const { launching } = await waitingLaunch(next, "a");
  await next.close();
  expect((await failure(launching)).code).toBe("CANCELLED");
  gate.resolve();
  await closed;
  expect(await (await (await world.connect()).launch(Gated, { id: "a" })).count()).toBe(1);
});

test("under fake timers a timer follows the fake clock, and streams, stops and close() still end", async () => {
  class Stubborn extends Agent {
    beats = state(0);
    beat = timer(1000, () => this.beats.value++);
    read = action(() => this.beats.value);
    items = action(async function* () {
      yield* [1, 2];
    });
    endless = loop(() => new Promise(() => {}));
  }
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const [manager, other] = [await world.connect(), await world.connect()];
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const first = await manager.launch(Stubborn, { id: "first", shutdownGrace: 20 });
  const before = await first.read();
  await vi.advanceTimersByTimeAsync(1000);
  expect(await first.read()).toBe(before + 1);
  const items = [];
  for await (const item of await first.items()) items.push(item);
  expect(items).toEqual([1, 2]);
  await other.handle("first").$shutdown();
  await manager.launch(Stubborn, { shutdownGrace: 20 });
  await manager.close();
});

test.each(["shutdown", "error", "instance"])(
  "nothing of an agent is kept by handles or managers after it stops: %s",
  async (how) => {
    setFlagsFromString("--expose-gc");
    const collect = runInNewContext("gc");
    const held = new Map();
    const hold = (name, value) => held.set(name, new WeakRef(value)) && value;
    const manager = await world.connect();
    const peer = await manager.launch(Gated);
    const children = [];
    class Holder extends Agent {
      static type = `Holder-${how}`;
      data = state({});
      beat = timer(60_000, () => {});
      job = task(() => peer.count());
      work = action(async () => {
        this.data.value = hold("state", { list: [1] });
        children.push(await this.manager.launch(Gated), await manager.launch(Gated));
        await Promise.all([peer.count(), peer.$with({ durable: true }).count(), manager.find({ type: Gated }).count()]);
        await offload(new URL("../offload/fixtures/work.js", import.meta.url), "sum", []);
      });

      constructor(settings) {
        super();
        this.settings = settings;
        hold("agent", this);
      }

      fail() {
        this.shutdown({ error: new Error("outer", { cause: new Error("inner") }) });
      }
      crash = action(() => this.fail());
    }
    const launch = () =>
      how === "instance" ? manager.launch(new Holder({})) : manager.launch(Holder, { args: [hold("args", {})] });
    const handle = await launch();
    await handle.$with({ durable: true }).work();
    await (await handle.job()).result();
    await (how === "error" ? handle.crash() : handle.$shutdown());
    const [ending] = await manager.wait([handle]);
    const kept = async () => {
      await new Promise(setImmediate);
      collect();
      return [...held].filter(([, reference]) => reference.deref()).map(([name]) => name);
    };
    await expect.poll(kept, { timeout: 10_000, interval: 100 }).toEqual([]);
    expect(await manager.wait([handle, children[0]])).toMatchObject([ending, { reason: "closed" }]);
  },
);
