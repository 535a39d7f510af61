import { beforeEach, describe, expect, test } from "vitest";
import { Counter, Worker } from "../fixtures/agents.js";
import { CLI, useWorld } from "../support/world.js";
import { commandsIn } from "./fixtures/live.js";
import { Interviewer } from "./fixtures/live-agents.js";

const world = useWorld();
const { start, lyceum, withInput, json } = commandsIn(world);
const failed = (stderr, code = 1) => ({ code, stderr: expect.stringMatching(stderr) });
let manager;
let worker;

beforeEach(async () => {
  manager = await world.connect();
  worker = await manager.launch(Worker, { id: "w" });
});

describe("lyceum call", () => {
  test("takes JSON, negative numbers, plain text and handles", async () => {
    const [object, text, sum] = await Promise.all([
      json("call", "w", "echo", '{"list": [1, null]}'),
      lyceum("call", "w", "echo", "plain words"),
      lyceum("call", "w", "relay", '{"$handle": "w"}', "add", "-2.5"),
    ]);
    expect(object).toEqual({ list: [1, null] });
    expect(text).toMatchObject({ code: 0, stdout: "plain words\n", stderr: "" });
    expect(sum.stdout).toBe("-2.5\n");
  });

  test("sends nothing when an argument is broken JSON", async () => {
    expect(await lyceum("call", "w", "note", "{a: 1}")).toMatchObject(failed(/is not JSON/, 2));
    expect(await worker.notes()).toEqual([]);
  });

  test("shows what an action threw, where, and its cause", async () => {
    const why = /TypeError: it broke\n +at .*failInsideTheAgent.*\n {2}caused by RangeError: the root\n$/;
    expect(await lyceum("call", "w", "fail")).toMatchObject({ ...failed(why), stdout: "" });
  });

  test("names the code of the framework's failures", async () => {
    await manager.register(Counter, { id: "away" });
    expect(
      await Promise.all([
        lyceum("call", "w", "secret"),
        lyceum("call", "w", "hang", "--timeout", "200ms"),
        lyceum("call", "away", "add", "1", "--no-queue"),
      ]),
    ).toMatchObject([failed(/UNKNOWN_ACTION/), failed(/TIMEOUT/), failed(/AGENT_OFFLINE/)]);
  });

  test("prints a stream's items, and fails after them if the stream does", async () => {
    expect(await lyceum("call", "w", "count", "9", "3")).toMatchObject({
      ...failed(/failed at 3/),
      stdout: "0\n1\n2\n",
    });
  });

  test("stops an endless stream when its reader leaves", async () => {
    const run = start("call", "w", "count");
    await expect.poll(() => run.stdout).toMatch(/^0\n1\n/);
    run.child.stdout.destroy();
    await expect.poll(() => worker.stops()).toEqual(["count"]);
  });

  test("cancels the action at Ctrl-C", async () => {
    const run = start("call", "w", "hang");
    await expect.poll(() => worker.notes()).toEqual(["hang"]);
    run.child.kill("SIGINT");
    expect(await run.ended).toMatchObject(failed(/CANCELLED/, 130));
    await expect.poll(() => worker.stops()).toEqual(["hang:CANCELLED"]);
  });

  test("says that it waits for an offline agent, and takes its mailbox message back at Ctrl-C", async () => {
    await manager.register(Counter, { id: "away" });
    expect(await lyceum("call", "away", "add", "1", "--one-way")).toMatchObject({ code: 0, stdout: "" });
    const run = start("call", "away", "add", "10");
    await expect.poll(() => run.stderr).toMatch(/waits in its mailbox/);
    run.child.kill("SIGINT");
    await run.ended;
    expect(await (await manager.launch(Counter, { id: "away" })).add(0)).toBe(1);
  });

  test("runs a named durable call once", async () => {
    const add = () => json("call", "w", "add", "5", "--durable", "--id", "payment");
    expect([await add(), await add(), await worker.add(0)]).toEqual([5, 5, 5]);
  });
});

describe("lyceum call on a task", () => {
  let interviewer;
  beforeEach(async () => {
    interviewer = await manager.launch(Interviewer, { id: "i" });
  });

  test("prints artifacts and the result on stdout, the rest on stderr, and answers from stdin", async () => {
    expect(await withInput("yes\n", "call", "w", "review", "draft")).toMatchObject({
      code: 0,
      stdout: "{ length: 5 }\ndraft: yes\n",
      stderr: expect.stringMatching(/^Task \S+\n1\/2\nPublish\?\n$/),
    });
  });

  test("leaves a question open when stdin ends, and a later run answers only that one", async () => {
    const first = await withInput("1\n", "call", "i", "ask", "3", "--id", "talk");
    expect(first).toMatchObject(failed(/lyceum call --task "talk"/, 3));
    const { code, stdout } = await withInput('two\n{"n": 3}\n', "call", "--task", "talk", "--json");
    const updates = stdout.trim().split("\n").map(JSON.parse);
    expect(code).toBe(0);
    expect(updates.map(({ index }) => index)).toEqual([...updates.keys()]);
    expect(updates.at(-1)).toMatchObject({ task: "talk", state: "completed", result: [1, "two", { n: 3 }] });
  });

  test("ends when someone else answers, though stdin stays open", async () => {
    const task = await interviewer.ask(1);
    const run = start("call", "--task", task.id);
    await expect.poll(() => run.stderr).toMatch(/More\?/);
    await task.reply("from elsewhere");
    expect(await run.ended).toMatchObject({ code: 0, stdout: "[ 'from elsewhere' ]\n" });
  });

  test("cancels the task at Ctrl-C", async () => {
    const run = start("call", "i", "work", "--id", "job");
    await expect.poll(() => run.stderr).toMatch("1/3 reading");
    run.child.kill("SIGINT");
    expect((await run.ended).code).toBe(130);
    expect((await manager.task("job").status()).state).toBe("canceled");
  });

  test("draws progress as a bar where stderr is a terminal", async () => {
    const terminal = "data:text/javascript,process.stderr.isTTY=true";
    const run = world.node(["--import", terminal, CLI, "call", "i", "work"], { TERM: "xterm" });
    await run.printed(`\r\x1b[K${"█".repeat(10)}${"░".repeat(20)} 1/3 reading`);
    run.kill("SIGTERM");
    expect(await run.exited).toBe(143);
  });

  test("leaves a detached task running, and cancels it at a timeout", async () => {
    const task = manager.task((await lyceum("call", "i", "work", "--detach")).stdout.trim());
    expect((await task.status()).state).toBe("working");
    expect(await lyceum("call", "--task", task.id, "--timeout", "100ms")).toMatchObject(failed(/TIMEOUT/));
    expect((await task.status()).state).toBe("canceled");
  });

  test("fails for a rejected task and for an unknown one", async () => {
    expect(await Promise.all([lyceum("call", "i", "refuse"), lyceum("call", "--task", "none")])).toMatchObject([
      failed(/not today/),
      failed(/no task "none"/),
    ]);
  });
});
