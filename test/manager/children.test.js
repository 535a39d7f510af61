import { fileURLToPath } from "node:url";
import { Agent } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { Counter, Diarist, Journal, Worker } from "../fixtures/agents.js";
import { failure, isAlive, useWorld } from "../support/world.js";

const world = useWorld();
const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}.js`, import.meta.url));

describe("a class that a child can't load is explained", () => {
  test("when it names no module, or its module does not export it", async () => {
    class Nowhere extends Agent {}
    class Unexported extends Counter {}
    class Missing extends Agent {
      static module = new URL("fixtures/missing.js", import.meta.url).href;
    }
    const manager = await world.connect();
    await expect(manager.launch(Nowhere, { executor: "process" })).rejects.toThrow("static module = import.meta.url");
    await expect(manager.launch(Unexported, { executor: "process" })).rejects.toThrow(
      "does not export the class Unexported",
    );
    await expect(manager.launch(Missing, { executor: "thread" })).rejects.toThrow(/missing\.js, could not be loaded/);
  });

  test("when it is in the main script", async () => {
    const program = world.node([fixture("in-main")]);
    expect([await program.exited, program.output()]).toEqual([
      0,
      expect.stringContaining("defined in the main script"),
    ]);
  });

  test("when its module launches it, which would fork for ever", async () => {
    const program = world.node([
      "--input-type=module",
      "-e",
      `await import(${JSON.stringify(fixture("self-launching"))})`,
    ]);
    expect([await program.exited, program.output()]).toEqual([
      1,
      expect.stringContaining("while it is being imported"),
    ]);
  });
});

describe("a child", () => {
  test.each([
    ["process", "--import tsx", ["--import", "tsx"]],
    ["thread", "the tsx command", [fileURLToPath(import.meta.resolve("tsx/cli"))]],
  ])(
    "%s loads TypeScript under %s, and so does its offloaded work",
    async (executor, _, flags) => {
      const program = world.node([...flags, fixture("typed-main").replace(/js$/, "ts"), executor]);
      expect([await program.exited, program.output()]).toEqual([0, "4\n"]);
    },
    180_000,
  );

  test("is gone after close, when nothing keeps the program alive and no signal was taken", async () => {
    const program = world.node([fixture("parent"), "close"]);
    expect(await program.exited).toBe(0);
    const [, pid, handlers] = /child (\d+) handlers (\d+)/.exec(program.output());
    expect([isAlive(Number(pid)), handlers]).toEqual([false, "0"]);
  });

  test.each(["idle", "block"])("does not outlive a parent that is killed (%s)", async (mode) => {
    const program = world.node([fixture("parent"), mode]);
    await program.printed(/child \d+ /);
    program.kill("SIGKILL");
    await expect.poll(() => isAlive(Number(/child (\d+)/.exec(program.output())[1]))).toBe(false);
  });

  test.each(["thread", "process"])("%s that exits or throws loses its calls, and is restarted", async (executor) => {
    const manager = await world.connect();
    const worker = await manager.launch(Worker, { executor, restart: { max: 1, backoff: 1 } });
    expect((await failure(worker.exit(3))).code).toBe("AGENT_LOST");
    expect(await worker.add(1)).toBe(1);
    expect((await failure(worker.crash())).code).toBe("AGENT_LOST");
    expect(await manager.wait([worker])).toMatchObject([{ reason: "lost", error: { name: "SyntaxError" } }]);
    expect(await failure(worker.add(1))).toMatchObject({
      code: "AGENT_TERMINATED",
      message: expect.stringContaining("JSON"),
    });
  });

  test("that is stuck is killed when it must stop", async () => {
    const manager = await world.connect();
    const worker = await manager.launch(Worker, { executor: "process", shutdownGrace: 0 });
    const { pid } = await worker.where();
    const stuck = failure(worker.block(600_000));
    await worker.$shutdown();
    expect([isAlive(pid), (await stuck).code, await worker.$status()]).toEqual([false, "AGENT_LOST", "terminated"]);
  });

  test("that is waiting to be restarted can be shut down or terminated", async () => {
    const [manager, other] = [await world.connect(), await world.connect()];
    const journal = await manager.launch(Journal);
    const launch = (id, backoff) =>
      manager.launch(Diarist, { id, args: [journal, { name: id }], restart: { backoff } });
    const [stopped, terminated] = [await launch("stopped", 600_000), await launch("terminated", 2000)];
    await Promise.all([stopped.break(), terminated.break()]);
    await expect.poll(() => Promise.all([stopped.$status(), terminated.$status()])).toEqual(["offline", "offline"]);
    await Promise.all([stopped.$shutdown(), other.handle("terminated").$terminate()]);
    expect(await manager.wait([stopped, terminated])).toMatchObject([{ reason: "error" }, { reason: "error" }]);
    expect([await stopped.$status(), await terminated.$status()]).toEqual(["offline", "terminated"]);
  });
});

test("the delay before a restart doubles, and restarts outside the window are not counted", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const manager = await world.connect();
  const args = [await manager.launch(Journal), { failIn: "loop" }];
  const delays = (id) =>
    telemetry
      .logs()
      .filter(({ body, attributes }) => body === "Restarting agent" && attributes["lyceum.agent.id"] === id)
      .map(({ attributes }) => attributes.delay_ms);

  await manager.wait([await manager.launch(Diarist, { id: "a", args, restart: { max: 3, backoff: 2 } })]);
  expect(delays("a")).toEqual([2, 4, 8]);
  const endless = await manager.launch(Diarist, { id: "b", args, restart: { max: 1, within: 0, backoff: 2 } });
  await expect.poll(() => delays("b").slice(0, 3)).toEqual([2, 2, 2]);
  await endless.$shutdown();
  await manager.wait([endless]);
});

describe("a pool", () => {
  test("spreads agents over its hosts, and moves those of a host that stops or dies", async () => {
    const hosts = await Promise.all([1, 2, 3].map(() => world.serve("--pool", "p")));
    const manager = await world.connect({ limits: { reconnectGrace: 1000 } });
    const workers = [];
    for (const _ of hosts)
      workers.push(await manager.launch(Worker, { executor: { pool: "p" }, restart: { backoff: 1 } }));
    const pids = () => Promise.all(workers.map(async (worker) => (await worker.where()).pid));
    expect((await pids()).sort()).toEqual(hosts.map(({ pid }) => pid).sort());
    expect(await manager.discover()).toHaveLength(3);

    hosts[0].kill("SIGTERM");
    expect(await hosts[0].exited).toBe(0);
    hosts[1].kill("SIGKILL");
    await expect.poll(pids).toEqual(Array(3).fill(hosts[2].pid));
  });

  test("with no host yet is waited for, at the launch and at a restart", async () => {
    const manager = await world.connect();
    const launching = manager.launch(Worker, { executor: { pool: "p", wait: 600_000 }, restart: { max: 1 } });
    const first = await world.serve("--pool", "p");
    const worker = await launching;
    first.kill("SIGTERM");
    await first.exited;
    const second = await world.serve("--pool", "p");
    expect((await worker.where()).pid).toBe(second.pid);
    await manager.close();
  });

  test("is waited for no longer than the wait, or than the manager is open", async () => {
    const manager = await world.connect();
    const patient = failure(manager.launch(Worker, { executor: { pool: "p", wait: Number.POSITIVE_INFINITY } }));
    expect((await failure(manager.launch(Worker, { executor: { pool: "p", wait: 50 } }))).code).toBe("UNAVAILABLE");
    await manager.close();
    expect((await patient).message).toMatch(/stopped while it waited for a host/);
  });

  test("starts only the classes that its host exports", async () => {
    class Foreign extends Agent {
      static module = import.meta.url;
    }
    const executor = await world.executor("pool");
    await expect((await world.connect()).launch(Foreign, { executor })).rejects.toThrow(
      /No host .* has the class Foreign.*Counter/,
    );
  });
});
