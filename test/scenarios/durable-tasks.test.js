import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Agent, action, task } from "lyceum";
import { expect, test } from "vitest";
import { failure, useWorld } from "../support/world.js";
import { Publisher } from "./fixtures/publisher.js";

const world = useWorld();
const reaches = (job, state) => expect.poll(async () => (await job.status()).state, { timeout: 120_000 }).toBe(state);
const journal = async () => ({
  ...(await world.stored("registry", "task.>")),
  ...(await world.stored("registry", "step.>")),
});

async function launchPublisher(options) {
  const folder = mkdtempSync(join(tmpdir(), "lyceum-test-"));
  world.after(() => rmSync(folder, { recursive: true }));
  const file = join(folder, "points");
  writeFileSync(file, "");
  const manager = await world.connect(options);
  const restart = { max: 100, backoff: 0 };
  const publisher = await manager.launch(Publisher, { id: "p", args: [file], executor: "process", restart });
  const passed = (point) =>
    readFileSync(file, "utf8")
      .split("\n")
      .filter((line) => line === point).length;
  return { publisher, passed };
}

class Editor extends Agent {
  /** A test sets it, to say what the step does. */
  static check = () => {};
  ping = action(() => {});
  review = task({ durable: true }, async (job, text) => {
    await job.step("check", () => Editor.check(job));
    return [text.length, await job.ask("Publish?")];
  });
  nap = task({ durable: true }, (job, ms) => job.sleep(ms));
}

test("a task finishes although its process is killed before, inside and after each step, and while it waits", async () => {
  const { publisher, passed } = await launchPublisher();
  const job = await publisher.$with({ durable: true }).publish();
  await reaches(job, "input-required");
  await job.reply("yes");
  const updates = [];
  for await (const update of job.updates()) updates.push(update);
  expect(updates.map(({ index }) => index)).toEqual([...updates.keys()]);
  expect(
    updates.map(({ state, artifact, question, reply, result }) => artifact ?? question ?? reply ?? result ?? state),
  ).toEqual(["submitted", "working", "draft", "Publish?", "yes", "post", "yes"]);
  expect([passed("inside draft"), passed("inside post")]).toEqual([2, 2]);
  await expect.poll(journal).toEqual({});
});

test("a step that always kills its process fails its task in the end, and the agent stays up", async () => {
  const { publisher, passed } = await launchPublisher({ limits: { durableTries: 3 } });
  const error = await failure((await publisher.$with({ durable: true }).poison()).result());
  expect([error.code, passed("fatal")]).toEqual(["AGENT_LOST", 3]);
  expect(error.message).toMatch(/died each time it ran the step "fatal"/);
  expect(await publisher.$status()).toBe("online");
});

test("a stop lets a running step finish, and the next manager goes on after it with a large argument", async () => {
  const [first, second] = [await world.connect(), await world.connect()];
  const editor = await first.launch(Editor, { id: "e" });
  let checks = 0;
  let finish;
  Editor.check = () => new Promise((resolve) => ++checks && (finish = resolve));
  const job = second.task((await editor.review("a".repeat(2_000_000))).id);
  await expect.poll(() => checks).toBe(1);
  const closing = first.close();
  await expect
    .poll(() =>
      second
        .handle("e")
        .$ping()
        .catch(({ code }) => code),
    )
    .toBe("AGENT_OFFLINE");
  finish();
  await closing;
  expect((await job.status()).state).toBe("working");
  await second.launch(Editor, { id: "e" });
  await reaches(job, "input-required");
  await job.reply(true);
  expect([await job.result(), checks]).toEqual([[2_000_000, true], 1]);
  await expect.poll(() => world.stored("registry", "part.>")).toEqual({});
});

test("a step that outlasts the grace is aborted, and runs again", async () => {
  const manager = await world.connect();
  const editor = await manager.launch(Editor, { id: "e", shutdownGrace: 50 });
  const signals = [];
  Editor.check = ({ signal }) => signals.push(signal) > 1 || new Promise((_, reject) => (signal.onabort = reject));
  const job = await editor.review("a");
  await expect.poll(() => signals.length).toBe(1);
  await editor.$shutdown();
  await manager.launch(Editor, { id: "e" });
  await reaches(job, "input-required");
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
});

test("a reply, a cancel and the end of a sleep all count while the agent is stopped", async () => {
  Editor.check = () => {};
  const manager = await world.connect();
  const editor = await manager.launch(Editor, { id: "e" });
  const jobs = [await editor.review("a"), await editor.review("b")];
  await Promise.all(jobs.map((job) => reaches(job, "input-required")));
  const nap = await editor.nap(300);
  await editor.$shutdown();
  await Promise.all([jobs[0].reply("yes"), jobs[1].cancel()]);
  expect(await Promise.all(jobs.map(async (job) => (await job.status()).state))).toEqual(["working", "canceled"]);
  await manager.launch(Editor, { id: "e" });
  expect([await jobs[0].result(), await nap.result()]).toEqual([[1, "yes"], undefined]);
  await expect.poll(journal).toEqual({});
  await expect.poll(() => world.mailCount()).toBe(0);
});

test("a waiting task fails when the next run's class has no durable task at all", async () => {
  Editor.check = () => {};
  const manager = await world.connect();
  const editor = await manager.launch(Editor, { id: "e" });
  const job = await editor.review("a");
  await reaches(job, "input-required");
  await editor.$shutdown();
  await manager.launch(
    Agent.from(() => {}, { type: "Editor" }),
    { id: "e" },
  );
  expect((await failure(job.result())).message).toMatch(/no longer has the durable task "review"/);
  await expect.poll(journal).toEqual({});
});

test.each(["a client", "the next launch"])("terminating the agent fails its task, as %s finds", async (who) => {
  const manager = await world.connect();
  const editor = await manager.launch(Editor, { id: "e" });
  const job = await editor.nap(60_000);
  await editor.$terminate();
  if (who === "the next launch") await manager.launch(Editor, { id: "e" });
  expect((await failure(job.result())).code).toBe(who === "a client" ? "AGENT_LOST" : "AGENT_TERMINATED");
});
