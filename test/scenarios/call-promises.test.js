// Random mixes of plain, named and durable calls, with timeouts, stops and relaunches, against what the docs promise.
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { Agent, action, currentCall, state } from "lyceum";
import { expect, test } from "vitest";
import { useWorld } from "../support/world.js";

const world = useWorld();

/** Each action adds its token to the list, and answers with the token's place there. */
class Tokens extends Agent {
  list = state([]);
  count = state(0);

  all = action(() => [this.list.value, this.count.value]);
  atOnce = action((token) => this.#add(token));
  waitThenAdd = action(async (token, ms) => {
    await this.#wait(ms + this.count.value * 0);
    return this.#add(token);
  });
  readWaitAdd = action(async (token, ms) => {
    await this.#wait(ms + this.list.value.length * 0);
    return this.#add(token);
  });
  addThenWait = action(async (token, ms) => {
    const place = this.#add(token);
    await this.#wait(ms);
    return place;
  });

  #add(token) {
    this.count.value++;
    return this.list.value.push(token) - 1;
  }

  #wait(ms) {
    return sleep(ms, undefined, { signal: currentCall().signal });
  }
}

const call = fc.record({
  kind: fc.constantFrom("plain", "named", "durable", "named and durable"),
  action: fc.constantFrom("atOnce", "waitThenAdd", "readWaitAdd", "addThenWait"),
  ms: fc.nat(25),
  timeout: fc.option(fc.integer({ min: 1, max: 30 }), { nil: undefined, freq: 2 }),
  copies: fc.integer({ min: 1, max: 3 }),
});
const step = fc.oneof(
  { weight: 8, arbitrary: call },
  { weight: 3, arbitrary: fc.record({ pause: fc.nat(15) }) },
  { weight: 1, arbitrary: fc.constant({ relaunch: true }) },
);

const outcomeOf = (promise) =>
  promise.then(
    (place) => ({ place }),
    ({ code, message }) => ({ code, isKept: /change is kept/.test(message) }),
  );

test("each token is added at most once, and exactly once if any call for it was answered", async () => {
  const manager = await world.connect();
  let agents = 0;
  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 30 }), async (steps) => {
    const id = `tokens-${++agents}`;
    const tokens = await manager.launch(Tokens, { id });
    const relaunch = async () => {
      await tokens.$shutdown();
      await manager.launch(Tokens, { id });
    };
    const calls = [];
    for (const [token, { pause, relaunch: relaunches, ...each }] of steps.entries()) {
      if (pause !== undefined) await sleep(pause);
      else if (relaunches) await relaunch();
      else {
        const name = each.kind.includes("named") ? `call-${token}` : undefined;
        const durable = each.kind.includes("durable");
        const send = (timeout) => outcomeOf(tokens.$with({ id: name, durable, timeout })[each.action](token, each.ms));
        const sent = Array.from({ length: name ? each.copies : 1 }, () => send(each.timeout));
        calls.push({ ...each, token, name, durable, send, sent });
      }
    }
    for (const each of calls) each.outcomes = await Promise.all(each.sent);
    await relaunch();
    // One at a time and with no timeout, every name is repeated at a healthy agent.
    for (const each of calls) if (each.name) each.outcomes.push((each.repeat = await each.send()));
    await relaunch();

    const [list, count] = await tokens.all();
    expect(count).toBe(list.length);
    expect(new Set(list).size).toBe(list.length);
    for (const { token, action, durable, timeout, outcomes, repeat } of calls) {
      for (const { place, code } of outcomes) {
        if (code === undefined) expect(list[place]).toBe(token);
        else expect(timeout === undefined ? ["CANCELLED"] : ["CANCELLED", "TIMEOUT"]).toContain(code);
        if (durable && timeout === undefined) expect(code).toBeUndefined();
      }
      if (repeat?.code === undefined) continue;
      // A repeat fails only where the first copy may have changed the state, and says so.
      expect([repeat.isKept, ["addThenWait", "readWaitAdd"].includes(action)]).toEqual([true, true]);
      if (action === "addThenWait") expect(list).toContain(token);
    }
    await tokens.$terminate();
  });
  await fc.assert(property, {
    seed: Number(process.env.SEED ?? 13),
    numRuns: Number(process.env.RUNS ?? 40),
    endOnFailure: true,
  });
});

test.each([{ durable: true }, { named: true }])("overlapping calls are answered while more come: %o", async (way) => {
  const tokens = await (await world.connect()).launch(Tokens);
  const sent = [];
  let answered = 0;
  // The load goes on until it has been answered for a while, so calls that starve each other never end this.
  for (let token = 0; answered < 50; token++) {
    expect(token).toBeLessThan(3000);
    const handle = tokens.$with(way.named ? { id: `call-${token}` } : way);
    sent.push(handle.readWaitAdd(token, 200).then(() => answered++));
    await sleep(10);
  }
  await Promise.all(sent);
  expect((await tokens.all())[0].toSorted((a, b) => a - b)).toEqual([...sent.keys()]);
});

test("a durable call that is given up during a stop does not cost other calls their changes", async () => {
  const manager = await world.connect();
  const agent = new Tokens();
  const tokens = await manager.launch(agent, { id: "stopping", shutdownGrace: 60_000 });
  const giveUp = new AbortController();
  const slow = outcomeOf(tokens.$with({ durable: true, signal: giveUp.signal }).addThenWait("slow", 60_000));
  await expect.poll(() => agent.count.value).toBe(1);
  const quick = outcomeOf(tokens.atOnce("quick"));
  await expect.poll(() => agent.count.value).toBe(2);
  agent.shutdown();
  await expect.poll(() => agent.signal.aborted).toBe(true);
  giveUp.abort();
  expect(await Promise.all([slow, quick])).toMatchObject([{ code: "CANCELLED" }, { place: 1 }]);
  await manager.wait([tokens]);
  await manager.launch(Tokens, { id: "stopping" });
  expect(await tokens.all()).toEqual([["slow", "quick"], 2]);
});
