// A call that is given up while it starts a task never gives the task's id, so the task must not run on unseen.
import { once } from "node:events";
import { Agent, action, currentCall, task } from "lyceum";
import { expect, test } from "vitest";
import { z } from "zod";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

/** Its tasks wait for a reply. It calls `giveUp` as one starts, and also while the argument of `checked` is checked. */
class Worker extends Agent {
  started = [];
  giveUp;

  #work = (job) => {
    this.started.push(job.id);
    this.giveUp();
    return job.ask("Go on?");
  };
  #checkUntilCancelled = z.string().refine(async () => {
    const { signal } = currentCall();
    this.giveUp();
    await once(signal, "abort");
    return true;
  });

  plain = task(this.#work);
  durable = task({ durable: true }, this.#work);
  checked = task({ input: [this.#checkUntilCancelled] }, this.#work);
  passOn = action((other) => {
    this.giveUp();
    return other;
  });
}

async function launch(giveUp) {
  const manager = await world.connect();
  const agent = Object.assign(new Worker(), { giveUp });
  return { manager, started: agent.started, worker: await manager.launch(agent) };
}

test.each([
  ["before the agent has answered", "checked"],
  ["while the answer is on its way", "plain"],
  ["while the answer for a durable task is on its way", "durable"],
])("a cancel %s cancels the task", async (_when, name) => {
  const stop = new AbortController();
  const { manager, started, worker } = await launch(() => stop.abort());
  expect(await failure(worker.$with({ signal: stop.signal })[name]("x"))).toMatchObject({ code: "CANCELLED" });
  await expect.poll(() => started.length).toBe(1);
  await expect.poll(async () => (await manager.task(started[0]).status()).state).toBe("canceled");
});

test("the task of a named call goes on, and so does one that a cancelled action only passes on", async () => {
  let stop = new AbortController();
  const { manager, worker } = await launch(() => stop.abort());
  await failure(worker.$with({ id: "first", signal: stop.signal }).plain());
  stop = new AbortController();
  await failure(worker.$with({ signal: stop.signal }).passOn(manager.task("first")));
  const again = await worker.$with({ id: "first" }).plain();
  await expect.poll(async () => (await again.status()).state).toBe("input-required");
  await again.reply("yes");
  expect(await again.result()).toBe("yes");
});
