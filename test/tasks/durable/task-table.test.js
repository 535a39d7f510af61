// Runs of one agent over a journal and histories in memory, which a test can hold up or break at a chosen moment.
import { setImmediate as nextTurn } from "node:timers/promises";
import { Agent, task } from "lyceum";
import { expect, onTestFinished, test, vi } from "vitest";
import { AgentDefinition } from "../../../dist/src/agent/definition.js";
import { Deferred } from "../../../dist/src/async/deferred.js";
import { replyAfter } from "../../../dist/src/tasks/durable/offline-controls.js";
import { LocalRun } from "../../../dist/testing/local-run.js";
import { MemoryHistory } from "../../../dist/testing/memory-history.js";
import { MemoryJournal } from "../../../dist/testing/memory-journal.js";

/** An agent whose task runs `work`. Each `newRun()` is a run of it, not yet started. */
function agentWith(work) {
  const histories = new Map();
  const history = (id) => histories.get(id) ?? histories.set(id, new MemoryHistory(id)).get(id);
  const journal = new MemoryJournal();
  const home = { id: "a", journal, history, clock: { now: Date.now } };
  class Worker extends Agent {
    work = task({ durable: true }, work);
  }
  const newRun = () => {
    const run = new LocalRun(new AgentDefinition(new Worker()), home);
    onTestFinished(() => run.shutdown({}));
    return Object.assign(run, { begin: (id) => run.tasks.startTask(id, run.definition.actions.get("work"), []) });
  };
  const reaches = (id, state) => expect.poll(async () => (await history(id).last())?.state).toBe(state);
  return { journal, history, newRun, reaches };
}

/** Holds up the next read of a task's record, until the function returned is called. */
function holdRead(journal) {
  const released = new Deferred();
  const read = journal.read.bind(journal);
  vi.spyOn(journal, "read").mockImplementationOnce((open) => released.promise.then(() => read(open)));
  return released.resolve;
}

test("a call that is repeated after a crash between its task's journal and history starts no second task", async () => {
  let runs = 0;
  const { journal, history, newRun, reaches } = agentWith((job) => job.step("count", () => ++runs));
  vi.spyOn(history("t"), "append").mockRejectedValueOnce(new Error("crash"));
  await expect(newRun().begin("t")).rejects.toThrow("crash");
  const release = holdRead(journal);
  const run = newRun();
  await run.start();
  const repeated = run.begin("t").then(async (id) => [id, (await history(id).last())?.agent]);
  await nextTurn();
  release();
  expect(await repeated).toEqual(["t", "a"]);
  await reaches("t", "completed");
  expect(runs).toBe(1);
});

test("a reply that a client stores while the next run reads the record is found", async () => {
  const { journal, history, newRun, reaches } = agentWith((job) => job.ask("Yes?"));
  const first = newRun();
  await first.begin("t");
  await reaches("t", "input-required");
  await first.shutdown({});
  const release = holdRead(journal);
  const second = newRun();
  await second.start();
  await nextTurn();
  const last = await history("t").last();
  await history("t").append(replyAfter("t", last, "yes", "key"), last.sequence);
  const woken = second.tasks.checkHistories();
  await nextTurn();
  release();
  await woken;
  await reaches("t", "completed");
});

test("a cancel that could not be stored is not confirmed, and its repeat is", async () => {
  const { history, newRun, reaches } = agentWith((job) => job.ask("Yes?"));
  const run = newRun();
  await run.begin("t");
  await reaches("t", "input-required");
  const cancel = () => run.tasks.tell("t", (each) => each.cancel());
  vi.spyOn(history("t"), "append").mockRejectedValueOnce(new Error("The store is full."));
  expect(await cancel()).toBe(false);
  await expect.poll(cancel).toBe(true);
  expect((await history("t").last()).state).toBe("canceled");
});

test("a branch that has lost a race starts no step while the task's end is being stored", async () => {
  const [slow, stored] = [new Deferred(), new Deferred()];
  const late = vi.fn();
  const { history, newRun, reaches } = agentWith(async (job) => {
    const loser = job.step("slow", () => slow.promise).then(() => job.step("late", late));
    await Promise.race([job.step("fast", () => {}), loser]);
    vi.spyOn(run.tasks.services, "commit").mockImplementationOnce(() => {
      slow.resolve();
      return stored.promise;
    });
  });
  const run = newRun();
  await run.begin("t");
  await slow.promise;
  for (let turns = 0; turns < 10; turns++) await nextTurn();
  expect((await history("t").last()).state).toBe("working");
  stored.resolve();
  await reaches("t", "completed");
  expect(late).not.toHaveBeenCalled();
});
