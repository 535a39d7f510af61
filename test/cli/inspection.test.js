import { captureTelemetry } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { arrange, openCalls } from "../../dist/cli/live/open-calls.js";
import { Counter, Worker } from "../fixtures/agents.js";
import { useWorld } from "../support/world.js";
import { commandsIn } from "./fixtures/live.js";
import { ESCAPES, Interviewer, Rude, Search } from "./fixtures/live-agents.js";

const world = useWorld();
const { lyceum, json, withInput } = commandsIn(world);
const ignore = () => {};

describe("lyceum ps", () => {
  test("shows where each agent runs, its calls in flight and its mail", async () => {
    const manager = await world.connect();
    const busy = await manager.launch(Worker, { id: "busy", maxConcurrency: 1 });
    await busy.review("text");
    for (let n = 0; n < 3; n++) await busy.$send("hang");
    await (await manager.register(Counter, { id: "away" })).$send("add", 1);
    await (await manager.launch(Counter, { id: "gone" })).$terminate();

    expect((await json("ps")).agents).toMatchObject([
      { id: "away", type: "Counter", status: "offline", mail: 1 },
      { id: "busy", type: "Worker", status: "online", pid: process.pid, running: 1, queued: 2, tasks: 1, mail: 0 },
    ]);
    const { stdout } = await lyceum("ps", "--all");
    expect(stdout).toMatch(new RegExp(`^busy +Worker +online .*:${process.pid} +1 +2 +1 +0$`, "m"));
    expect(stdout).toMatch(/^gone +Counter +terminated .* shutdown$/m);
    expect((await json("ps", "--type", "Worker")).agents.map(({ id }) => id)).toEqual(["busy"]);
  });

  test("tells a blocked agent from a dead one, and waits for neither", async () => {
    const [, dead] = await Promise.all(["stuck", "dead"].map((id) => world.serve("--agent", "Worker", "--id", id)));
    dead.kill("SIGKILL");
    await dead.exited;
    const manager = await world.connect();
    const stuck = manager.handle("stuck");
    await stuck.$ping();
    stuck.block(600_000).catch(ignore);

    const [{ agents }, calls, ping] = await Promise.all([
      json("ps", "dead", "stuck", "--timeout", "500ms"),
      lyceum("calls", "--timeout", "500ms"),
      lyceum("ping", "stuck", "--timeout", "500ms"),
    ]);
    expect(agents.map(({ id, status }) => `${id} ${status}`)).toEqual(["dead lost", "stuck blocked"]);
    expect(calls).toMatchObject({ code: 0, stdout: expect.stringMatching(/event loop is blocked[\s\S]*"stuck"/) });
    expect(ping).toMatchObject({ code: 1, stderr: expect.stringContaining("timed out") });
  });

  test("says so when a namespace is empty", async () => {
    expect(await lyceum("ps")).toMatchObject({ code: 0, stdout: "", stderr: expect.stringContaining("No agents") });
  });
});

describe("lyceum calls", () => {
  test("draws who waits on whom, down to a mailbox, with the trace's id", async () => {
    const telemetry = captureTelemetry();
    world.after(() => telemetry.stop());
    const manager = await world.connect();
    const [front, middle, other] = await Promise.all(
      ["front", "middle", "other"].map((id) => manager.launch(Worker, { id })),
    );
    const away = await manager.register(Counter, { id: "away" });
    const cancel = new AbortController();
    const call = front.$with({ signal: cancel.signal }).relay(middle, "relay", away, "add", 1).catch(ignore);
    await other.$send("hang");

    await expect.poll(async () => (await json("calls")).calls.length).toBe(4);
    const { calls } = await json("calls", "away");
    expect(calls).toMatchObject([
      { agent: "front", method: "Worker/relay", phase: "running", depth: 0 },
      { agent: "middle", phase: "running", source: "front", parent: calls[0].id, depth: 1 },
      { agent: "away", method: "Counter/add", phase: "mailbox", source: "middle", parent: calls[1].id, depth: 2 },
    ]);
    const { stdout } = await lyceum("calls", "--trace", calls[0].traceId.slice(0, 8));
    expect(stdout).toMatch(
      /^Worker\/relay +front .*\n└─ Worker\/relay +middle .*\n {3}└─ Counter\/add +away +mailbox \(offline\)/m,
    );
    expect(stdout).not.toContain("other");

    cancel.abort();
    await call;
    const { traceId } = telemetry
      .spans()
      .find(({ name }) => name === "Worker/relay")
      .spanContext();
    expect(calls.map((each) => each.traceId)).toEqual([traceId, traceId, traceId]);
  });

  test("lists a running durable call once, a large mailbox message too, and counts what it leaves out", async () => {
    const manager = await world.connect();
    const worker = await manager.launch(Worker, { id: "worker", shutdownGrace: 10 });
    await worker.$with({ durable: true, id: "once" }).$send("hang");
    await expect.poll(() => worker.notes()).toEqual(["hang"]);
    const away = await manager.register(Worker, { id: "away" });
    await away.$send("echo", new Uint8Array(3_000_000));
    for (let n = 0; n < 4; n++) await away.$send("note", n);

    const { calls, omitted } = await json("calls", "--limit", "2");
    expect(calls.map(({ method, phase }) => `${method} ${phase}`).sort()).toEqual([
      "Worker/echo mailbox",
      "Worker/hang running",
      "Worker/note mailbox",
    ]);
    expect(omitted).toEqual([{ agent: "away", count: 3 }]);
    expect(await (await manager.launch(Worker, { id: "away" })).notes()).toEqual([0, 1, 2, 3]);
  });

  test("adds to each age the time since its agent answered, such as the wait for a blocked one", async () => {
    const inspection = {
      at: Date.now() - 3_600_000,
      calls: [{ id: "outer", phase: "running", age: 7 }],
      awaited: [{ id: "inner", agent: "stuck", action: "add", phase: "sent", parent: "outer", age: 5 }],
    };
    const { calls } = await openCalls(undefined, [{ record: { id: "front" }, inspection, mail: 0 }], 20);
    expect(calls[1].age).toBeGreaterThanOrEqual(3_600_005);
    expect(calls[0].age - calls[1].age).toBe(2);
  });

  test("loses no call when chosen ids make calls each other's parents", () => {
    const call = (agent, source, age) => ({ id: "same", parent: "same", agent, source, age });
    const placed = arrange([call("a", "b", 3), call("b", "a", 2), call("c", "c", 1)]);
    expect(placed.map(({ call, lasts }) => `${call.agent}${lasts.length}`)).toEqual(["a0", "b1", "c0"]);
  });
});

test("lyceum describe shows actions with their arguments", async () => {
  const search = await (await world.connect()).launch(Search, { id: "search" });
  expect((await lyceum("describe", "search")).stdout).toBe(`search (Search)
Finds papers
Capabilities: search

Actions:
  find(string, { limit?: number, in: ("title" | "body")[] })
      The best matches
  follow(…)  stream
`);
  expect(await json("describe", "search")).toEqual({ version: 1, ...(await search.$describe()) });
});

test("lyceum ping measures round trips, and does not wait for an offline agent", async () => {
  const manager = await world.connect();
  await manager.launch(Counter, { id: "here" });
  await manager.register(Counter, { id: "away" });
  expect((await lyceum("ping", "here", "-c", "2")).stdout).toMatch(/^(here: [\d.]+ [µm]?s\n){2}$/);
  expect(await lyceum("ping", "away")).toMatchObject({ code: 1, stderr: expect.stringContaining("is offline") });
});

test("lyceum stop stops each agent that it can, and fails if there is one that it can't", async () => {
  const manager = await world.connect();
  const kept = await manager.launch(Counter, { id: "kept" });
  const generated = await manager.launch(Interviewer);
  expect(await lyceum("stop", "nobody", "kept")).toMatchObject({
    code: 1,
    stdout: "kept: offline\n",
    stderr: expect.stringContaining('no agent "nobody"'),
  });
  expect((await json("stop", generated.$id, "--keep-mailbox")).agents[0].status).toBe("offline");
  expect((await json("stop", "kept", "--terminate")).agents).toEqual([{ id: "kept", status: "terminated" }]);
  expect(await kept.$status()).toBe("terminated");
});

test("no command lets an agent's text act on the terminal", async () => {
  const id = `rude${ESCAPES}`;
  const rude = await (await world.connect()).launch(Rude, { id });
  await rude.$with({ id: ESCAPES }).$send("hang");
  const commands = [["ps"], ["calls"], ["describe", id], ["ping", id]].concat(
    ["say", "nest", "fail", "talk"].map((action) => ["call", id, action]),
  );
  for (const flags of [[], ["--json"]]) {
    const runs = await Promise.all(commands.map((command) => withInput("yes\n", ...command, ...flags)));
    for (const { stdout, stderr } of runs) {
      expect(stdout + stderr).toMatch(/\[2J/);
      expect(stdout + stderr).not.toMatch(/[^\P{Cc}\n]|\u202e/u);
    }
  }
});

test.each([
  [["ps", "--timeout", "5"], 2, /such as 500ms/],
  [["ps", "nobody"], 1, /no agent "nobody"/],
  [["calls", "--limit", "0"], 2, /whole number above zero/],
  [["describe"], 2, /Give one agent's id/],
  [["stop", "a", "--terminate", "--keep-mailbox"], 2, /either/],
])("lyceum %j exits with %i and says why", async (args, code, why) => {
  expect(await lyceum(...args)).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(why) });
});
