import { fileURLToPath } from "node:url";
import { Agent, action, task } from "lyceum";
import { captureTelemetry, localHandle } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { CLI, failure, useWorld } from "../support/world.js";
import { Worker } from "./fixtures/agents.js";

const world = useWorld({ limits: { reconnectGrace: 300 } });
const AGENTS = fileURLToPath(new URL("fixtures/agents.js", import.meta.url));
const CLIENT = fileURLToPath(new URL("fixtures/client.js", import.meta.url));

const reaches = (task, state) => expect.poll(async () => (await task.status()).state).toBe(state);

async function history(task) {
  const updates = [];
  for await (const update of task.updates()) updates.push(update);
  return updates;
}

const states = async (task) => (await history(task)).map(({ state }) => state);
const launch = async (options) => (await world.connect()).launch(Worker, options);

describe.each([
  ["on a server", launch],
  ["through a local handle", async () => localHandle(new Worker())],
])("a task %s", (_where, start) => {
  test("gives its progress, artifacts and result", async () => {
    const task = await (await start()).steps(2);
    expect(await task.result()).toBe("done");
    expect(await history(task)).toMatchObject([
      { index: 0, state: "submitted", time: expect.any(Date) },
      { index: 1, state: "working" },
      { index: 2, progress: { done: 1, total: 2 } },
      { index: 3, progress: { done: 2, total: 2 } },
      { index: 4, artifact: { total: 2 } },
      { index: 5, state: "completed", result: "done" },
    ]);
    expect(await task.status()).toMatchObject({
      action: "steps",
      state: "completed",
      progress: { done: 2, total: 2 },
      artifacts: [{ total: 2 }],
      result: "done",
    });
  });

  test("carries a conversation of many turns, with any value as a reply", async () => {
    const task = await (await start()).chat();
    const replies = [undefined, [1, [2]], new Map([[1, 2n]]), ...Array(20).keys()];
    const questions = [];
    for await (const { question } of task.updates()) {
      if (question)
        await task.reply(questions.push(question) > replies.length ? "stop" : replies[questions.length - 1]);
    }
    expect(questions).toEqual([...replies, "stop"].map((_, turn) => `turn ${turn}`));
    expect(await task.result()).toEqual(replies);
    expect(await task.status()).not.toHaveProperty("question");
  });

  test("asks for authentication, and takes one of two replies", async () => {
    const task = await (await start()).login();
    await reaches(task, "auth-required");
    expect((await task.status()).question).toBe("Sign in");
    // Each reply first reads the history, and the server may answer two reads in either order.
    const outcomes = await Promise.all(
      ["a", "b"].map((text) =>
        task.reply(text).then(
          () => text,
          ({ code }) => code,
        ),
      ),
    );
    expect(outcomes.sort()).toEqual(["INVALID_ARGUMENT", await task.result()]);
  });

  test("is aborted by a cancel, and never changes again", async () => {
    const worker = await start();
    const task = await worker.endless();
    expect((await failure(task.reply("unasked"))).message).toMatch(/not asking/);
    await task.cancel();
    expect(await worker.aborted()).toEqual(["CANCELLED"]);
    await task.cancel();
    expect((await failure(task.reply("late"))).message).toMatch(/is canceled/);
    expect((await failure(task.result())).code).toBe("CANCELLED");
    expect(await states(task)).toEqual(["submitted", "working", "working", "canceled"]);
  });

  test("is rejected or fails with its reason", async () => {
    const worker = await start();
    const [refused, crashed, unsendable] = await Promise.all([worker.refuse(), worker.crash(), worker.unsendable()]);
    expect((await failure(refused.result())).message).toBe("Not my job");
    expect(await failure(crashed.result())).toMatchObject({ name: "RangeError", message: "Out of paper", tray: 2 });
    expect((await failure(unsendable.result())).message).toMatch(/job\.result/);
    await crashed.cancel();
    const ended = await Promise.all([refused, crashed, unsendable].map((task) => task.status()));
    expect(ended.map(({ state }) => state)).toEqual(["rejected", "failed", "failed"]);
  });

  test("starts once for one id", async () => {
    const worker = await start();
    const named = worker.$with({ id: "job 1.*" });
    const tasks = [...(await Promise.all([named.steps(1), named.steps(1)])), await named.steps(1)];
    await Promise.all(tasks.map((task) => task.result()));
    expect([tasks.map(({ id }) => id), await worker.count()]).toEqual([Array(3).fill("job 1.*"), 1]);
  });

  test("goes on when a wait for it is cancelled, and fails when its agent stops", async () => {
    const worker = await start();
    const task = await worker.chat();
    expect((await failure(task.result({ signal: AbortSignal.timeout(20) }))).code).toBe("CANCELLED");
    await reaches(task, "input-required");
    await worker.$shutdown();
    expect(await task.status()).toMatchObject({ state: "failed", error: { code: "AGENT_LOST" } });
  });
});

test("outlives its caller, and early and late subscribers in other processes see the same", async () => {
  const manager = await world.connect();
  const worker = await manager.launch(Worker, { id: "w" });
  const caller = world.node([CLIENT, "start", "w"]);
  await caller.exited;
  const task = manager.task(caller.output().trim());
  const early = world.node([CLIENT, "follow", task.id]);
  await early.printed(/turn 0/);
  for (const reply of ["a", "b", "stop"]) await task.reply(reply);
  await task.result();
  await worker.$terminate();
  const late = world.node([CLIENT, "follow", task.id]);
  expect(await Promise.all([early.exited, late.exited])).toEqual([0, 0]);
  const lines = (await history(task)).map(({ time: _time, ...update }) => `${JSON.stringify(update)}\n`);
  expect([lines.length, early.output(), late.output()]).toEqual([9, lines.join(""), lines.join("")]);
});

test("many subscribers each see thousands of updates in order", async () => {
  const task = await (await launch()).steps(5000);
  const seen = await Promise.all(Array.from({ length: 4 }, () => history(task)));
  for (const updates of seen) {
    expect(updates.map(({ index }) => index)).toEqual([...Array(5004).keys()]);
    expect(updates.slice(2, -2).every(({ progress }, at) => progress.done === at + 1)).toBe(true);
  }
});

test("fails once when its agent is killed, watched or not, and stays so after a new launch", async () => {
  const worker = await launch({ id: "w", executor: "process" });
  const [watched, unwatched] = [await worker.chat(), await worker.chat()];
  await reaches(unwatched, "input-required");
  const others = await Promise.all([world.connect(), world.connect()]);
  const watching = Promise.all(others.map((manager) => states(manager.task(watched.id))));
  process.kill(await worker.pid(), "SIGKILL");
  expect(await watching).toEqual(Array(2).fill(["submitted", "working", "input-required", "failed"]));
  await others[0].launch(Worker, { id: "w" });
  expect((await failure(unwatched.reply("anyone?"))).message).toMatch(/is failed/);
  expect((await failure(unwatched.result())).code).toBe("AGENT_LOST");
});

test("one id at two agents gives each a task of its own, once, and its effect on state is stored", async () => {
  const manager = await world.connect({ limits: { receiptRetention: 1 } });
  const workers = await Promise.all(["a", "b"].map((id) => manager.launch(Worker, { id })));
  const startBoth = () => Promise.all(workers.map((worker) => worker.$with({ id: "one" }).steps(1)));
  const tasks = await startBoth();
  await Promise.all(tasks.map((task) => task.result()));
  expect(await Promise.all(tasks.map(async (task) => (await task.status()).agent))).toEqual(["a", "b"]);
  expect(tasks.map(({ id }) => id).sort()).toEqual(["one", expect.stringMatching(/^one~/)]);
  await Promise.all(workers.map((worker) => worker.$shutdown()));
  await Promise.all(["a", "b"].map((id) => manager.launch(Worker, { id })));
  await expect.poll(() => world.stored("registry", "receipt.>")).toEqual({});
  expect((await startBoth()).map(({ id }) => id)).toEqual(tasks.map(({ id }) => id));
  expect(await Promise.all(workers.map((worker) => worker.count()))).toEqual([1, 1]);
});

test("a task that passes its own id on gets another agent's result, and an error from its own agent", async () => {
  class Relay extends Agent {
    answer = task(() => this.id);
    ask = task(async (job, other) => (await other.$with({ id: job.id }).answer()).result());
  }
  const manager = await world.connect();
  const [a, b] = await Promise.all(["a", "b"].map((id) => manager.launch(Relay, { id })));
  expect(await (await a.$with({ id: "x" }).ask(b)).result()).toBe("b");
  expect((await failure((await a.ask(a)).result())).code).toBe("CALL_CYCLE");
});

test("an id that was never used is unknown", async () => {
  const task = (await world.connect()).task("nothing");
  expect(await task.status()).toEqual({ id: "nothing", state: "unknown", artifacts: [] });
  for (const attempt of [() => task.result(), () => task.cancel(), () => task.reply(1)]) {
    expect((await failure(attempt())).message).toMatch(/no task "nothing"/);
  }
});

test("a finished task expires, and one that only waits does not", async () => {
  const worker = await (await world.connect({ limits: { taskRetention: 2000 } })).launch(Worker);
  const waiting = await worker.chat();
  const finished = await worker.steps(1);
  await finished.result();
  await reaches(finished, "unknown");
  expect(await waiting.status()).toMatchObject({ state: "input-required", question: "turn 0" });
  await waiting.reply("stop");
  const updates = await history(waiting);
  expect(updates[0].index).toBeGreaterThan(2);
  expect(updates.at(-1)).toMatchObject({ state: "completed", index: updates[0].index + updates.length - 1 });
});

test("artifacts and results may be larger than a message, up to the limit", async () => {
  const bytes = 5_000_000;
  const worker = await (await world.connect({ limits: { maxValueBytes: bytes + 100 } })).launch(Worker);
  const task = await worker.large(bytes);
  expect(Buffer.alloc(bytes, 2).equals(await task.result())).toBe(true);
  const [large, small] = (await task.status()).artifacts;
  expect([Buffer.alloc(bytes, 1).equals(large), small]).toEqual([true, "small"]);
  expect((await failure((await worker.large(2 * bytes)).result())).code).toBe("TOO_LARGE");
});

test("inherits no deadline, takes no slot, and is drained if the agent is launched so", async () => {
  const worker = await launch({ maxConcurrency: 1, cancelActionsOnShutdown: false });
  const abort = new AbortController();
  const task = await worker.$with({ signal: abort.signal }).slow();
  abort.abort();
  expect(await (await worker.nested()).result()).toBe(process.pid);
  await worker.$shutdown();
  expect(await task.result()).toBe("drained");
});

test("an action's wait for a task ends with its call, and the task goes on", async () => {
  let ended = false;
  class Follower extends Agent {
    follow = action(async function* (task) {
      try {
        yield* task.updates();
      } finally {
        ended = true;
      }
    });
  }
  const task = await (await launch()).chat();
  for await (const { question } of await (await (await world.connect()).launch(Follower)).follow(task)) {
    if (question) break;
  }
  await expect.poll(() => ended).toBe(true);
  expect((await task.status()).state).toBe("input-required");
});

test("a wait or a question with a wrong option is refused, and does not hang", async () => {
  class Asker extends Agent {
    ask = task((job) => job.ask("Well?", { timeout: 5 }));
  }
  const asking = await localHandle(new Asker()).ask();
  expect((await failure(asking.result())).message).toMatch(/no option "timeout"/);
  expect((await failure(asking.result({ timeout: 5 }))).message).toMatch(/no option "timeout". It takes: signal/);
  expect(() => asking.updates({ signal: new AbortController() })).toThrow(/controller\.signal/);
});

test("a cancel leaves no unhandled rejection in a task that has not awaited its question yet", async () => {
  let resume;
  let caught;
  class Asker extends Agent {
    ask = task(async (job) => {
      const answer = job.ask("Well?");
      await new Promise((resolve) => (resume = resolve));
      caught = await failure(answer);
    });
  }
  const unhandled = [];
  const note = (error) => unhandled.push(error);
  process.on("unhandledRejection", note);
  world.after(() => process.off("unhandledRejection", note));
  await (await (await (await world.connect()).launch(Asker)).ask()).cancel();
  resume();
  await expect.poll(() => caught?.code).toBe("CANCELLED");
  expect(unhandled).toEqual([]);
});

test("a lost agent's tasks wait out one grace between them", async () => {
  const served = world.node([CLI, "serve", AGENTS, "--agent", "Worker", "--id", "w"]);
  await served.printed(/Serving/);
  const worker = (await world.connect({ limits: { reconnectGrace: 1000 } })).handle("w");
  const tasks = await Promise.all(Array.from({ length: 10 }, () => worker.chat()));
  served.kill("SIGKILL");
  await served.exited;
  const nats = await world.nats();
  const checks = nats.subscribe(`lyceum.${world.namespace}.peer.>`);
  await nats.flush();
  for (const task of tasks) expect((await task.status()).state).toBe("failed");
  await nats.flush();
  // One grace is five pings of the agent's process, and each task takes one more.
  expect(checks.getReceived()).toBeGreaterThanOrEqual(15);
  expect(checks.getReceived()).toBeLessThan(45);
});

test("a subscriber is told when its manager closes", async () => {
  const manager = await world.connect();
  const task = manager.task((await (await launch()).chat()).id);
  const waiting = failure(task.result());
  await reaches(task, "input-required");
  await manager.close();
  expect((await waiting).code).toBe("CLOSED");
});

test("is one span with its state changes, under the call that started it", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const worker = await launch();
  const login = await worker.login();
  await login.reply("key");
  await Promise.allSettled([login, await worker.crash(), await worker.nested()].map((task) => task.result()));
  const named = (name) => telemetry.spans().filter((span) => span.name === name);
  await expect.poll(() => telemetry.spans().filter(({ name }) => name.startsWith("task ")).length).toBe(3);
  const [span] = named("task Worker/login");
  expect(span.events.map(({ name }) => name)).toEqual(["working", "auth-required", "working", "completed"]);
  expect(span.attributes).toMatchObject({ "lyceum.task.id": login.id, "lyceum.task.state": "completed" });
  expect(named("Worker/login").map((call) => call.spanContext().spanId)).toContain(span.parentSpanContext.spanId);
  expect(named("task Worker/crash")[0].attributes["error.type"]).toBe("RangeError");
  const { spanId } = named("task Worker/nested")[0].spanContext();
  expect(named("Worker/pid").map(({ parentSpanContext }) => parentSpanContext.spanId)).toContain(spanId);
  expect(telemetry.logs().find(({ body }) => body === "inside the task").spanContext.spanId).toBe(spanId);
});

test("is listed with its state and its trace, as the parent of its calls", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const [worker, other] = [await launch(), await launch()];
  const [asking, calling] = [await worker.chat(), await worker.waitOn(other)];
  const listing = world.node([CLI, "calls", "--json"]);
  await listing.exited;
  expect(listing.output()).toMatch(new RegExp(`"parent": ?"${calling.id}"`));
  expect(listing.output()).toMatch(/"state": ?"input-required"/);
  const { traceId } = telemetry
    .spans()
    .find(({ attributes }) => attributes["lyceum.call.id"] === asking.id)
    .spanContext();
  expect(listing.output()).toContain(traceId);
});
