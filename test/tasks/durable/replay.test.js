// Durable tasks behind local handles: every relaunch cuts the function short, and the next run replays it.
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { Agent, action, state, task } from "lyceum";
import { captureTelemetry, localHandle, relaunch, testClock } from "lyceum/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import { failure } from "../../support/world.js";

const HOUR = 3_600_000;
const never = () => new Promise(() => {});

const agentWith = (work, options) =>
  new (class Worker extends Agent {
    work = task({ durable: true, ...options }, work);
  })();

/** Starts a task. `deploy(code)` replaces its agent with one that has this code, or the same. */
async function begin(work, ...args) {
  const clock = testClock();
  const handle = localHandle(agentWith(work), { clock });
  const job = await handle.work(...args);
  const deploy = async (code = work) => {
    await clock.advance(0);
    await relaunch(handle, agentWith(code));
    await clock.advance(0);
  };
  await clock.advance(0);
  return { job, clock, handle, deploy };
}

async function historyOf(job) {
  const updates = [];
  for await (const { time: _time, ...update } of job.updates()) updates.push(update);
  return updates;
}

test("steps, answers and sleeps are not repeated, and subscribers see one history", async () => {
  const ran = [];
  const { job, clock, deploy } = await begin(async (job, topic) => {
    job.progress("drafting");
    const draft = await job.step("draft", () => ran.push("draft") && `on ${topic}`);
    job.artifact(draft);
    if (await job.ask("Publish?")) await job.sleep(HOUR);
    return job.step("post", () => ran.push("post") && draft.toUpperCase());
  }, "owls");
  await deploy();
  await job.reply(true);
  await clock.advance(HOUR - 1);
  await deploy();
  expect(ran).toEqual(["draft"]);
  await clock.advance(1);
  expect(await historyOf(job)).toEqual(
    [
      { state: "submitted" },
      { state: "working" },
      { state: "working", progress: "drafting" },
      { state: "working", artifact: "on owls" },
      { state: "input-required", question: "Publish?" },
      { state: "working", reply: true },
      { state: "completed", result: "ON OWLS" },
    ].map((update, index) => ({ index, ...update })),
  );
  expect(ran).toEqual(["draft", "post"]);
});

test("a step that is cut short runs again, without its earlier artifacts and without reaching the catch", async () => {
  let runs = 0;
  let caught = 0;
  const { job, deploy } = await begin((job) => {
    const work = async () => {
      job.artifact("first");
      if (++runs === 1) await never();
      job.artifact("second");
    };
    return job.step("slow", work).catch(() => caught++);
  });
  await deploy();
  await job.result();
  expect([runs, caught, (await job.status()).artifacts]).toEqual([2, 0, ["first", "second"]]);
});

test("steps side by side, in loops and in races get their own outcomes, whenever the agent is replaced", async () => {
  const turns = fc.array(fc.nat(6), { minLength: 12, maxLength: 12 });
  const property = fc.asyncProperty(turns, fc.array(fc.nat(12), { maxLength: 5 }), async (delays, deploys) => {
    let calls = 0;
    const winners = new Set();
    const slowly = (value) => async () => {
      for (let left = delays[calls++ % delays.length]; left > 0; left--) await nextTurn();
      return value;
    };
    const work = async (job) => {
      const winner = await Promise.race([job.step("a", slowly("a")), job.step("b", slowly("b"))]);
      winners.add(winner);
      const chain = async (item) => {
        const first = await job.step("first", slowly(item));
        job.artifact(first);
        return [first, await job.step("second", slowly(item * 10))];
      };
      return Promise.all([1, 2, 3].map(chain));
    };
    const handle = localHandle(agentWith(work));
    const job = await handle.work();
    for (const after of deploys) {
      for (let left = after; left > 0; left--) await nextTurn();
      await relaunch(handle, agentWith(work));
    }
    expect((await job.result()).flat()).toEqual([1, 10, 2, 20, 3, 30]);
    expect([winners.size, (await job.status()).artifacts.sort()]).toEqual([1, [1, 2, 3]]);
  });
  await fc.assert(property, { seed: 16, numRuns: 60 });
});

test("an answer can race a sleep", async () => {
  const { job, clock, deploy } = await begin(async (job) => {
    const answer = job.ask("Yes?");
    if ((await Promise.race([answer, job.sleep(HOUR)])) === undefined) job.progress("reminded");
    return answer;
  });
  await clock.advance(HOUR);
  await deploy();
  await job.reply("yes");
  expect((await historyOf(job)).flatMap(({ progress, result }) => progress ?? result ?? [])).toEqual([
    "reminded",
    "yes",
  ]);
});

test("a step is retried with backoff, and its last error is what a replay gets", async () => {
  let attempts = 0;
  const { job, clock, deploy } = await begin(async (job) => {
    const fails = () => Promise.reject(Object.assign(new RangeError(`attempt ${++attempts}`), { status: 503 }));
    const { name, message, status } = await job.step("flaky", fails, { retry: { max: 2 } }).catch((error) => error);
    await job.ask("Go on?");
    return [name, message, status];
  });
  await clock.advance(299);
  expect(attempts).toBe(2);
  await clock.advance(1);
  await deploy();
  await job.reply(true);
  expect([await job.result(), attempts]).toEqual([["RangeError", "attempt 3", 503], 3]);
});

test("a reply or a cancel is taken while the agent is stopped, and one reply only", async () => {
  const work = (job) => job.ask("Yes?");
  const [replied, canceled] = [await begin(work), await begin(work)];
  await Promise.all([replied.handle.$shutdown(), canceled.handle.$shutdown()]);
  await Promise.all([replied.job.reply("first"), canceled.job.cancel()]);
  expect((await failure(replied.job.reply("second"))).message).toMatch(/not asking/);
  await Promise.all([replied.deploy(), canceled.deploy(() => expect.fail("A canceled task ran again."))]);
  expect([await replied.job.result(), (await canceled.job.status()).state]).toEqual(["first", "canceled"]);
});

test("a cancel ends a sleep, lets the function clean up, and starts no further step", async () => {
  const seen = [];
  const { job, clock } = await begin(async (job) => {
    await job.sleep(HOUR).catch(({ code }) => seen.push(code));
    await job.step("next", () => seen.push("ran")).catch(({ code }) => seen.push(code));
  });
  await job.cancel();
  await clock.advance(0);
  expect(seen).toEqual(["CANCELLED", "CANCELLED"]);
});

test("the new run has the state that the steps left", async () => {
  class Counter extends Agent {
    count = state(0);
    read = action(() => this.count.value);
    work = task({ durable: true }, async (job) => {
      await job.step("add", () => ++this.count.value);
      await job.ask("More?");
    });
  }
  const clock = testClock();
  const counter = localHandle(new Counter(), { clock });
  await counter.work();
  await clock.advance(0);
  await relaunch(counter, new Counter());
  await clock.advance(0);
  expect(await counter.read()).toBe(1);
});

test("a relaunch refuses state that would lose its data, as a real run does", async () => {
  class Money {
    #cents = 0;
    add(cents) {
      this.#cents += cents;
    }
  }
  class Account extends Agent {
    balance = state(new Money());
  }
  expect((await failure(relaunch(localHandle(new Account()), new Account()))).message).toMatch(/private fields/);
});

describe("code that changes under a waiting task", () => {
  const steps =
    (names, ran = []) =>
    async (job) => {
      for (const name of names) await (name === "?" ? job.ask("Go on?") : job.step(name, () => ran.push(name)));
    };

  test.concurrent.for([
    ["renamed", ["write", "check", "?"], /with the step "draft", but the code waits for the step "write"/],
    ["removed", ["check", "?"], /with the step "draft", but the code waits for the step "check"/],
    ["swapped", ["check", "draft", "?"], /with the step "draft", but the code waits for the step "check"/],
    ["cut off", ["draft"], /with the step "check", but the code has returned/],
  ])("fails it, naming the step, and runs nothing: %s", async ([, names, message], { expect }) => {
    const ran = [];
    const { job, deploy } = await begin(steps(["draft", "check", "?"]));
    await deploy(steps(names, ran));
    await expect(job.result()).rejects.toThrow(message);
    expect(ran).toEqual([]);
  });

  test("may add steps after what has been recorded", async () => {
    const ran = [];
    const { job, deploy } = await begin(steps(["draft", "?"]));
    await deploy(steps(["draft", "?", "post"], ran));
    await job.reply(true);
    await job.result();
    expect(ran).toEqual(["post"]);
  });

  test("fails it if the task is gone", async () => {
    const { job, handle } = await begin(steps(["?"]));
    await relaunch(handle, new (class Worker extends Agent {})());
    expect((await failure(job.result())).message).toMatch(/no longer has the durable task "work"/);
  });
});

test.each([
  [(job) => job.step("make", () => ({ later() {} })), /result of step "make"\.later is a function/],
  [(job) => job.step("started", Promise.resolve()), /takes a name and a function/],
  [(job) => job.step("", () => {}), /step's name/],
  [(job) => job.step("a", () => {}, { retries: 1 }), /no option "retries"/],
  [(job) => job.step("a", () => job.ask("?")), /job.ask\(\) can't be used inside a step/],
  [(job) => job.sleep(), /must be a number/],
  [(job) => Promise.all([job.ask("a"), job.ask("b")]), /one question at a time/],
  [(job) => Promise.all(Array.from({ length: 10_001 }, () => job.step("a", never))), /at most 10000 steps/],
])("a mistake fails the task with its fix: %#", async (work, message) => {
  expect((await failure((await begin(work)).job.result())).message).toMatch(message);
});

test("a task that is not durable says how to get steps", async () => {
  const handle = localHandle(agentWith((job) => job.step("a", () => {}), { durable: false }));
  expect((await failure((await handle.work()).result())).message).toMatch(/task\(\{ durable: true \}/);
});

test("each step is a span, and each run's span links to the one before", async () => {
  const telemetry = captureTelemetry();
  onTestFinished(() => telemetry.stop());
  const { job, deploy, clock } = await begin(async (job) => {
    await job.step("draft", () => {});
    await job.ask("Go on?");
    await job.step("post", () => {});
  });
  await deploy();
  await job.reply(true);
  await job.result();
  await clock.advance(0);
  const [draft, first, post, second] = telemetry.spans();
  const idOf = (span) => span.spanContext().spanId;
  expect([draft, first, post, second].map(({ name }) => name)).toEqual([
    "step draft",
    "task Worker/work",
    "step post",
    "task Worker/work",
  ]);
  expect([draft.parentSpanContext.spanId, post.parentSpanContext.spanId]).toEqual([idOf(first), idOf(second)]);
  expect([second.links[0].context.spanId, first.status.code]).toEqual([idOf(first), 0]);
});

test("a call or an assignment to state outside a step is reported, and one inside a step is not", async () => {
  const telemetry = captureTelemetry();
  onTestFinished(() => telemetry.stop());
  class Careless extends Agent {
    paid = state(0);
    work = task({ durable: true }, async (job) => {
      await job.step("pay", () => this.paid.value++);
      job.progress(this.paid.value);
      this.paid.value++;
    });
  }
  await (await localHandle(new Careless()).work()).result();
  const reported = telemetry.logs().filter(({ body }) => body.includes("outside its steps"));
  expect(reported.map(({ attributes }) => attributes.effect)).toEqual(["an assignment to its state"]);
});
