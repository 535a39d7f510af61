// Agents and offloaded work that share a process, and must not suffer from each other's mistakes.
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { CLI, failure, useWorld } from "../support/world.js";
import { Careless } from "./fixtures/careless.js";

const world = useWorld();
const MODULE = new URL("fixtures/careless.js", import.meta.url);
const executor = { pool: "shared" };

async function startHost(...args) {
  const host = world.node([CLI, "serve", fileURLToPath(MODULE), ...args]);
  await host.printed(/Serving/);
  return host;
}

test("on a pool host, an uncaught error stops the agent that caused it, with that error, and no other", async () => {
  const host = await startHost("--pool", "shared");
  const manager = await world.connect();
  const neighbour = await (await world.connect()).launch(Careless, { executor });
  const mistakes = {
    rejection: (agent) => agent.rejection(),
    exception: (agent) => agent.exception(),
    call: (agent) => agent.call(neighbour),
    listener: (agent) => failure(agent.$with({ timeout: 300 }).listener()),
    shared: (agent) => agent.shared().then(() => neighbour.rejectShared()),
  };
  for (const [message, commit] of Object.entries(mistakes)) {
    const agent = await manager.launch(Careless, { executor });
    await commit(agent);
    const endings = await manager.wait([agent], { timeout: 20_000 });
    expect(endings).toMatchObject([{ reason: "error", error: { name: "RangeError", message } }]);
    expect(await neighbour.pid()).toBe(host.pid);
  }

  const stillborn = manager.launch(Careless, { executor, args: [true] });
  const error = await stillborn.then(async (agent) => (await manager.wait([agent]))[0].error).catch((cause) => cause);
  expect(error.message).toBe("constructor");

  // What a run left behind does not stop the next run of its id.
  const first = await manager.launch(Careless, { executor, id: "again" });
  await first.leave();
  await first.$shutdown();
  const second = await manager.launch(Careless, { executor, id: "again" });
  await second.release();
  await host.printed(/no running agent caused it.*left behind/);
  expect(await second.$with({ ifOffline: "fail" }).pid()).toBe(host.pid);

  await neighbour.crash();
  expect(await host.exited).toBe(1);
  expect(host.output()).toMatch(/belongs to no agent. RangeError: nobody's/);
});

test("a served agent's uncaught error stops it in order, and is the command's error", async () => {
  const host = await startHost("--agent", "Careless", "--id", "alone", "--capability", "gpu");
  const manager = await world.connect();
  await manager.find({ capabilities: ["gpu"] }).rejection();
  expect(await host.exited).toBe(1);
  expect(host.output()).toMatch(/stopped with an error. RangeError: rejection/);
  expect(await manager.wait([manager.handle("alone")])).toMatchObject([{ reason: "error" }]);
});

test("a launch's capabilities reach a thread, a process and a pool host", async () => {
  await startHost("--pool", "shared");
  const manager = await world.connect();
  const executors = ["thread", "process", executor];
  const agents = await Promise.all(
    executors.map((each) => manager.launch(Careless, { executor: each, capabilities: ["gpu"] })),
  );
  expect(await manager.discover({ capabilities: ["gpu"] })).toHaveLength(3);
  for (const agent of agents) expect((await agent.$describe()).capabilities).toEqual(["gpu"]);
});

/** Runs a program in which `run(name)` offloads a function. Gives what it returns, and all else that it printed. */
async function offloading(body, threads) {
  const program = `import { Agent, action, connect, offload } from "lyceum";
    const run = (name) => offload(${JSON.stringify(MODULE)}, name).catch((error) => error.message);
    console.log("result", JSON.stringify(await (async () => { ${body} })()));`;
  const flags = ["--max-old-space-size=96", "--input-type=module", "-e", program];
  const child = world.node(flags, { LYCEUM_OFFLOAD_THREADS: String(threads) });
  expect(await child.exited, child.output()).toBe(0);
  const [line, result] = /^result (.*)\n/m.exec(child.output());
  return { result: JSON.parse(result), printed: child.output().replace(line, "") };
}

test("what offloaded code does to its thread fails that piece of work, and those behind it run", async () => {
  const names = ["exit", "throwInTimer", "rejectAside", "exhaustMemory", "post"];
  const { result } = await offloading(`return Promise.all(${JSON.stringify(names)}.map(run));`, 1);
  expect(result).toEqual([
    "The thread that ran exit died: it exited with code 3",
    "timer",
    "aside",
    expect.stringMatching(/ran exhaustMemory died.*memory/),
    "posted",
  ]);
});

test.each(["throwLater", "exitLater"])(
  "%s in finished work spares the next piece, and replaces the thread",
  async (name) => {
    const { result, printed } = await offloading(
      `await run("${name}"); return [await run("release"), await run("thread")];`,
      1,
    );
    expect(result).toEqual([expect.any(Number), result[0] + 1]);
    expect(printed).toContain(`threw after it had ended; its thread is replaced function=${name}`);
  },
);

test("many offloads at once from one call print nothing", async () => {
  const body = `class Many extends Agent { all = action(() => Promise.all(Array.from({ length: 50 }, () => run("thread")))); }
    const manager = await connect();
    return (await manager.launch(Many)).all().finally(() => manager.close());`;
  const { result, printed } = await offloading(body, 2);
  expect([result.length, new Set(result).size, printed]).toEqual([50, 2, ""]);
});
