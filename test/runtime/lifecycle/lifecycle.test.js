import { once } from "node:events";
import { Agent, action, currentCall, event, loop, timer } from "lyceum";
import { describe, expect, test } from "vitest";
import { Counter, Diarist, Journal, Worker } from "../../fixtures/agents.js";
import { failure, useWorld } from "../../support/world.js";

const world = useWorld();

describe("a launch", () => {
  test.each(["then", "toJSON", "$odd", "log", "shutdown", "onStart", "toString"])(
    "refuses an action named %s",
    async (name) => {
      class Odd extends Agent {
        odd = action({ name }, () => {});
      }
      await expect((await world.connect()).launch(Odd)).rejects.toThrow(`can't have an action named "${name}"`);
    },
  );

  test("refuses what it can't run, and says how to mend it", async () => {
    const manager = await world.connect();
    const instance = new Counter();
    await manager.launch(instance);
    const cases = [
      [[instance], /runs once/],
      [[class Plain {}], /extends Agent/],
      [[new Counter(), { executor: "process" }], /Launch its class/],
      [[Counter, { executor: "cloud" }], /"inline", "thread", "process"/],
      [[Counter, { maxConcurency: 1 }], /no option "maxConcurency"/],
      [[Counter, { maxConcurrency: 0 }], /at least 1/],
      [[Counter, { args: 5 }], /must be an array/],
      [[Counter, { args: [() => {}], executor: "thread" }], /args\[0\] is a function/],
      [[Counter, { executor: { pool: "empty" } }], /lyceum serve/],
    ];
    for (const [args, message] of cases) await expect(manager.launch(...args)).rejects.toThrow(message);
  });

  test.each(["id", "log", "tracer", "signal", "manager"])("comes before this.%s can be used", (member) => {
    expect(() => new Counter()[member]).toThrow(`Counter used this.${member} before it was launched`);
  });

  test("lets no action run before onStart has ended", async () => {
    const manager = await world.connect();
    let finish;
    class Slow extends Counter {
      onStart() {
        return new Promise((resolve) => (finish = resolve)).then(() => this.add(100));
      }
    }
    const launching = manager.launch(Slow, { id: "slow" });
    await expect.poll(() => finish).toBeDefined();
    const early = manager.handle("slow").add(1);
    await manager.handle("slow").$ping();
    finish();
    await launching;
    expect(await early).toBe(101);
  });
});

describe("a stop", () => {
  test.each([true, false])(
    "aborts running actions only if cancelActionsOnShutdown is %s",
    async (cancelActionsOnShutdown) => {
      const worker = await (await world.connect()).launch(Worker, { cancelActionsOnShutdown });
      const running = worker.outlast();
      await worker.$shutdown();
      expect(await running).toBe(cancelActionsOnShutdown);
    },
  );

  test("gives up on actions, loops and onStop after the grace", async () => {
    class Stubborn extends Worker {
      looping = loop(() => new Promise(() => {}));
      onStop = () => new Promise(() => {});
    }
    const stubborn = await (await world.connect()).launch(Stubborn, {
      shutdownGrace: 20,
      cancelActionsOnShutdown: false,
    });
    const running = failure(stubborn.gate("for ever"));
    await stubborn.$shutdown();
    expect([(await running).code, await stubborn.$status()]).toEqual(["CANCELLED", "terminated"]);
  });

  test.each([
    [{}, {}, "terminated"],
    [{}, { error: "bad" }, "terminated"],
    [{}, { terminate: false }, "offline"],
    [{ id: "chosen" }, {}, "offline"],
    [{ id: "chosen" }, { error: "bad" }, "offline"],
    [{ id: "chosen" }, { terminate: true }, "terminated"],
    [{ id: "chosen", terminateOnSuccess: true }, {}, "terminated"],
    [{ id: "chosen", terminateOnSuccess: true }, { error: "bad" }, "offline"],
    [{ terminateOnError: false }, { error: "bad" }, "offline"],
  ])("after launch(%j) and this.shutdown(%j) leaves the agent %s", async (options, request, status) => {
    const manager = await world.connect();
    const worker = await manager.launch(Worker, options);
    expect(await worker.quit(request)).toBe("bye");
    const ending = request.error ? { reason: "error", error: "bad" } : { reason: "shutdown" };
    expect(await manager.wait([worker])).toEqual([{ id: worker.$id, ...ending }]);
    expect(await worker.$status()).toBe(status);
  });

  test("can be asked for twice at once, from anywhere", async () => {
    const worker = await (await world.connect()).launch(Worker);
    const remote = (await world.connect()).handle(worker.$id);
    await Promise.all([worker.$shutdown(), remote.$shutdown(), remote.$shutdown(), remote.$terminate()]);
    expect(await worker.$status()).toBe("terminated");
  });

  test("by close goes from the newest agent to the oldest, and reports what onStop threw", async () => {
    const journal = await (await world.connect()).launch(Journal);
    const manager = await world.connect();
    for (const plan of [{ name: "old" }, { name: "new", failIn: "onStop" }])
      await manager.launch(Diarist, { args: [journal, plan] });
    await expect(manager.close()).rejects.toThrow("onStop failed");
    expect((await journal.read()).filter((line) => line.includes("onStop"))).toEqual([
      "new onStop closed",
      "old onStop closed",
    ]);
  });
});

describe("background members", () => {
  test("an event coalesces its sets, and runs again when set during a run", async () => {
    class Waiter extends Agent {
      runs = [];
      changed = event(() => new Promise((resolve) => this.runs.push(resolve)));
    }
    const waiter = new Waiter();
    waiter.changed.set();
    waiter.changed.set();
    const handle = await (await world.connect()).launch(waiter);
    waiter.changed.set();
    waiter.changed.set();
    expect(waiter.runs).toHaveLength(1);
    waiter.runs[0]();
    await expect.poll(() => waiter.runs).toHaveLength(2);
    waiter.runs[1]();
    await handle.$shutdown();
    expect(waiter.runs).toHaveLength(2);
  });

  test("a timer runs at once, never overlaps itself, and goes on after an error if the agent does", async () => {
    class Slow extends Agent {
      steps = [];
      hourly = timer(3_600_000, () => this.steps.push("hourly"));
      often = timer(1, async () => {
        this.steps.push("in");
        await new Promise((resolve) => setTimeout(resolve, 5));
        if (this.steps.push("out") < 5) throw new Error("first run");
      });
    }
    const manager = await world.connect();
    const slow = new Slow();
    const handle = await manager.launch(slow, { shutdownOnLoopError: false });
    await expect.poll(() => slow.steps.length).toBeGreaterThan(8);
    await handle.$shutdown();
    expect(slow.steps.join(" ")).toMatch(/^hourly( in out)+$/);
    expect(await manager.wait([handle])).toMatchObject([{ reason: "shutdown", error: { message: "first run" } }]);
  });

  test("a loop inherits nothing from the call that launched its agent", async () => {
    let seen;
    class Child extends Agent {
      looking = loop(async (signal) => {
        seen = { call: currentCall(), nested: await this.manager.handle("w").caller() };
        if (!signal.aborted) await once(signal, "abort");
      });
    }
    class Parent extends Agent {
      spawn = action(() => this.manager.launch(Child, { id: "child" }));
    }
    const manager = await world.connect();
    await manager.launch(Worker, { id: "w" });
    await (await manager.launch(Parent)).$with({ timeout: 50_000 }).spawn();
    await expect.poll(() => seen).toMatchObject({ call: undefined, nested: { source: "child", deadline: undefined } });
  });
});

describe("wait", () => {
  test("gives the first or all, for anyone's agents, or times out", async () => {
    const [manager, other] = [await world.connect(), await world.connect()];
    const [own, foreign] = [await manager.launch(Worker), await other.launch(Worker)];
    expect((await failure(manager.wait([own, foreign], { timeout: 10 }))).code).toBe("TIMEOUT");
    await foreign.quit({ error: new Error("gave up") });
    const first = { id: foreign.$id, reason: "error", error: new Error("gave up") };
    expect(await manager.wait([own, manager.handle(foreign.$id)], { until: "first" })).toEqual([first]);
    await own.quit();
    expect(await manager.wait([own, manager.handle(foreign.$id)])).toEqual([
      { id: own.$id, reason: "shutdown" },
      first,
    ]);
  });
});
