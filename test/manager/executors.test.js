import { threadId } from "node:worker_threads";
import { LyceumError, RemoteError } from "lyceum";
import { beforeEach, describe, expect, test } from "vitest";
import { Account, Clock, Counter, Diarist, Doubler, Journal, Worker } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

describe.each(["inline", "thread", "process", "pool"])("on the executor %s", (name) => {
  let manager;
  let launch;

  beforeEach(async () => {
    manager = await world.connect();
    const executor = await world.executor(name);
    launch = (Class, options) => manager.launch(Class, { executor, ...options });
  });

  test("an agent runs where it was told to, with its arguments, and describes itself", async () => {
    const counter = await launch(Counter, { args: [10], id: "echo@lab.example" });
    const { pid, threadId: thread, id } = await counter.where();
    expect({ id, samePid: pid === process.pid, sameThread: pid === process.pid && thread === threadId }).toEqual({
      id: "echo@lab.example",
      samePid: name === "inline" || name === "thread",
      sameThread: name === "inline",
    });
    expect(await Promise.all([counter.add(1), counter.add(2), counter.$call("add-checked", "3")])).toEqual([
      11, 13, 16,
    ]);
    expect(await counter.$ping()).toBeGreaterThan(0);
    expect(await counter.$describe()).toMatchObject({
      type: "Counter",
      description: "Adds numbers",
      capabilities: ["count"],
    });
    expect(await (await launch(Doubler)).run(21)).toBe(42);
    const clock = await launch(Clock);
    await expect.poll(() => clock.read()).toBeGreaterThan(3);
  });

  test("values, handles, errors, cancellation, streams and tasks all reach it and come back", async () => {
    const [worker, counter] = await Promise.all([launch(Worker), manager.launch(Counter)]);
    const value = {
      when: new Date(5),
      big: 2n ** 70n,
      set: new Set([undefined]),
      bytes: new Uint8Array(3_000_000).fill(7),
    };
    const { bytes, ...rest } = await worker.echo(value);
    expect({ ...rest, same: Buffer.compare(bytes, value.bytes) }).toEqual({ ...value, bytes: undefined, same: 0 });
    expect(await worker.relay(counter, "add", 5)).toBe(5);
    expect((await worker.me()).$id).toBe(worker.$id);

    const error = await failure(worker.fail());
    expect(error).toBeInstanceOf(RemoteError);
    expect(error).toMatchObject({
      name: "TypeError",
      message: "it broke",
      status: 418,
      cause: { message: "the root" },
    });

    const abort = new AbortController();
    const hanging = failure(worker.$with({ signal: abort.signal }).hang());
    await expect.poll(() => worker.notes()).toEqual(["hang"]);
    abort.abort();
    expect((await hanging).code).toBe("CANCELLED");
    await expect.poll(() => worker.stops()).toEqual(["hang:CANCELLED"]);

    const items = [];
    for await (const item of await worker.count(3)) items.push(item);
    expect(items).toEqual([0, 1, 2]);

    const review = await worker.review("draft");
    await expect.poll(async () => (await review.status()).question).toBe("Publish?");
    await review.reply("yes");
    expect(await review.result()).toBe("draft: yes");
  });

  test("it starts and stops in order, with its mail first and its children last", async () => {
    const journal = await manager.launch(Journal);
    const early = await manager.register(Diarist, { id: "diarist" });
    await early.$send("say", "mail");
    const diarist = await launch(Diarist, { id: "diarist", args: [journal, { child: true }] });
    await diarist.say("call");
    await diarist.$shutdown();
    expect(await journal.read()).toEqual([
      "agent onStart",
      "child onStart",
      "child loop",
      "agent loop",
      "agent mail",
      "agent call",
      "agent loop ends",
      "agent onStop shutdown",
      "child loop ends",
      "child onStop closed",
    ]);
    expect(await diarist.$status()).toBe("offline");
    expect(await manager.wait([diarist])).toEqual([{ id: "diarist", reason: "shutdown" }]);
  });

  test("a failing constructor or onStart rejects the launch with the cause", async () => {
    const journal = await manager.launch(Journal);
    const error = await failure(launch(Diarist, { args: [journal, { failIn: "onStart" }] }));
    expect(error).toMatchObject({ name: "RangeError", message: "onStart failed", detail: 7 });
    expect(await journal.read()).toEqual(["agent onStart"]);
    await expect(launch(Diarist, { args: [journal, { failIn: "constructor" }] })).rejects.toThrow("constructor failed");
  });

  test("a loop error stops it and reaches whoever waits", async () => {
    const journal = await manager.launch(Journal);
    const diarist = await launch(Diarist, { args: [journal, { failIn: "loop" }] });
    expect(await manager.wait([diarist])).toMatchObject([{ reason: "error", error: { message: "loop failed" } }]);
    const error = await failure(diarist.say("late"));
    expect(error).toBeInstanceOf(LyceumError);
    expect(error).toMatchObject({ code: "AGENT_TERMINATED", message: expect.stringContaining("loop failed") });
  });

  test("a loop error that did not stop it reaches whoever closes", async () => {
    const journal = await manager.launch(Journal);
    const diarist = await launch(Diarist, { args: [journal, { failIn: "loop" }], shutdownOnLoopError: false });
    await diarist.say("still here");
    await expect(manager.close()).rejects.toThrow("loop failed");
  });

  test("a shutdown asked for before or during the start is honoured", async () => {
    const journal = await manager.launch(Journal);
    for (const stopIn of ["constructor", "onStart"]) {
      const diarist = await launch(Diarist, { args: [journal, { stopIn, name: stopIn }] });
      expect(await manager.wait([diarist])).toMatchObject([{ reason: "shutdown" }]);
    }
    const launching = launch(Diarist, { id: "slow", args: [journal, { waitInStart: true, name: "slow" }] });
    await expect.poll(() => journal.read()).toContain("slow onStart");
    await (await world.connect()).handle("slow").$shutdown();
    await launching;
    const steps = ["constructor", "onStart", "slow"].flatMap((who) => [`${who} onStart`, `${who} onStop shutdown`]);
    expect(await journal.read()).toEqual(steps);
  });

  test("it is restarted after a failure, with its mail, until the budget is used up", async () => {
    const journal = await manager.launch(Journal);
    const diarist = await launch(Diarist, { id: "d", args: [journal], restart: { max: 1, backoff: 10 } });
    await diarist.break();
    await diarist.say("after the restart");
    expect((await journal.read()).filter((line) => line === "agent onStart")).toHaveLength(2);
    await diarist.break();
    expect(await failure(diarist.say("never"))).toMatchObject({
      code: "AGENT_OFFLINE",
      message: expect.stringMatching(/used up its restarts.*event failed/),
    });
    expect(await manager.wait([diarist])).toMatchObject([{ reason: "error", error: { message: "event failed" } }]);
  });

  test("its id has one owner, and its state is there at the next launch", async () => {
    const account = await launch(Account, { id: "account" });
    await account.deposit(5, "first");
    expect((await failure(launch(Account, { id: "account" }))).code).toBe("ID_TAKEN");
    await account.$shutdown();
    const waiting = account.$with({ durable: true }).deposit(2, "second");
    await launch(Account, { id: "account" });
    expect(await waiting).toBe(7);
    expect(await account.read()).toEqual({ total: 7, entries: ["first", "second"] });
  });
});
