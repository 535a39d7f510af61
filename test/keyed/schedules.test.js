// Scheduled calls, on one server and in this process. The faults across processes are in test/scenarios.
import { Agent, action, currentCall, task } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test } from "vitest";
import { Notes } from "../fixtures/keyed.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

const HOUR = 3_600_000;
const notesOf = (handle) => expect.poll(() => handle.all());
const timerCount = async () => Object.keys(await world.stored("schedules")).length;

test("schedules are listed, replaced by id and removed, and leave no timer behind", async () => {
  const manager = await world.connect();
  const notes = await manager.launch(Notes);
  const before = Date.now();
  const [first] = await Promise.all([
    notes.$schedule({ after: HOUR, id: "nudge" }, "add", "old"),
    notes.$schedule({ every: 2 * HOUR, id: "nudge" }, "add", new Set([1])),
  ]);
  const yearly = await notes.$schedule({ cron: "0 0 9 1 1 * 2100", timeZone: "Europe/Paris" }, "all");
  const listed = await notes.$schedules();
  expect(listed).toEqual([
    { id: first, action: "add", args: [new Set([1])], every: 2 * HOUR, nextAt: expect.any(Number) },
    {
      ...{ id: yearly, action: "all", args: [] },
      ...{ cron: "0 0 9 1 1 * 2100", timeZone: "Europe/Paris", nextAt: Date.parse("2100-01-01T08:00Z") },
    },
  ]);
  expect(listed[0].nextAt).toBeGreaterThanOrEqual(before + 2 * HOUR);
  expect(await timerCount()).toBe(2);
  expect(await Promise.all(["nudge", "nudge", yearly].map((id) => notes.$unschedule(id)))).toEqual([true, false, true]);
  expect([await notes.$schedules(), await timerCount()]).toEqual([[], 0]);
});

test("a time in the past fires now, starts a keyed agent, and is a new trace linked to the first", async () => {
  const telemetry = captureTelemetry();
  onTestFinished(() => telemetry.stop());
  const [host, caller] = await Promise.all([world.connect(), world.connect()]);
  const calls = [];
  class Listener extends Agent {
    hear = action((bytes) => void calls.push([bytes.length, currentCall().source]));
  }
  await host.serve(Listener);
  await caller.get(Listener, "a").$schedule({ at: new Date(0), id: "once" }, "hear", new Uint8Array(600_000));
  await caller.close();
  await expect.poll(() => calls).toEqual([[600_000, expect.stringMatching(/^client:/)]]);
  expect(await host.get(Listener, "a").$unschedule("once")).toBe(false);

  const named = (name) => telemetry.spans().find((span) => span.name === name);
  await expect.poll(() => named("Listener/hear")).toBeDefined();
  const [made, fired] = [named("schedule Listener/hear"), named("fire Listener/hear")];
  expect(fired.links.map(({ context }) => context.spanId)).toEqual([made.spanContext().spanId]);
  expect(fired.spanContext().traceId).not.toBe(made.spanContext().traceId);
  expect(named("Listener/hear").parentSpanContext.spanId).toBe(fired.spanContext().spanId);
  await expect.poll(timerCount).toBe(0);
  await expect.poll(async () => Object.keys(await world.stored("registry")).join()).not.toMatch(/\.(schedule|part)\./);
});

test("the firings for an offline agent become one, and go on when it is back", async () => {
  const manager = await world.connect();
  await manager.launch(Notes);
  const notes = await manager.register(Notes, { id: "away" });
  await notes.$schedule({ every: 1 }, "add", "tick");
  const seen = new Set();
  await expect.poll(async () => seen.add((await notes.$schedules())[0].nextAt).size).toBe(3);
  expect(await world.mailCount()).toBe(1);
  await manager.launch(Notes, { id: "away" });
  await expect.poll(async () => (await notes.all()).length).toBeGreaterThan(1);
});

test("terminating an agent removes its schedules, also for the next agent with its id", async () => {
  const manager = await world.connect();
  const notes = await manager.launch(Notes, { id: "a" });
  await notes.$schedule({ every: 100 }, "add", "old");
  await notes.$terminate();
  expect(await notes.$schedules()).toEqual([]);
  expect((await failure(notes.$schedule({ after: 1 }, "all"))).code).toBe("AGENT_TERMINATED");
  await manager.launch(Notes, { id: "a" });
  const before = await notes.all();
  await expect.poll(() => world.stored("registry", "schedule.>")).toEqual({});
  await notesOf(notes).toEqual(before);
});

test("a keyed agent stops while its durable task sleeps or asks, and is woken", async () => {
  let starts = 0;
  class Sleeper extends Agent {
    onStart() {
      starts++;
    }
    work = task({ durable: true }, async (job) => {
      await job.sleep(400);
      return job.ask("Go?");
    });
  }
  const manager = await world.connect();
  await manager.serve(Sleeper, { idle: 0 });
  const sleeper = manager.get(Sleeper, "a");
  const job = await sleeper.work();
  await expect.poll(() => sleeper.$status()).toBe("offline");
  expect(await sleeper.$schedules()).toEqual([]);
  await expect.poll(async () => (await job.status()).state).toBe("input-required");
  await expect.poll(() => sleeper.$status()).toBe("offline");
  await job.reply("yes");
  expect(await job.result()).toBe("yes");
  expect(starts).toBeGreaterThanOrEqual(2);
});

test("bad schedules are refused, and a namespace without any has no stream for them", async () => {
  const manager = await world.connect();
  const notes = await manager.launch(Notes);
  await manager.serve(Notes);
  await manager.get(Notes, "a").add(1);
  for (const [options, message] of [
    [{}, /one of after, at, every and cron, but got none/],
    [{ after: 1, every: 1 }, /got after and every/],
    [{ after: Number.NaN }, /after must be a number/],
    [{ every: 0 }, /every must be a number/],
    [{ at: new Date("never") }, /at must be a valid Date/],
    [{ at: Date.now() * 1000 }, /at most 100 years/],
    [{ cron: "61 * * * *" }, /"61 \* \* \* \*" is not valid.*minute/],
    [{ cron: "2030-01-01T00:00:00" }, /is not valid/],
    [{ cron: "0 0 30 2 *" }, /matches no time/],
    [{ cron: "0 9 * * *", timeZone: "Mars/Base" }, /no time zone "Mars\/Base"/],
    [{ every: 5, timeZone: "UTC" }, /goes with cron/],
    [{ after: 1, id: "$wake" }, /can't begin with "\$"/],
    [{ in: 5 }, /no option "in"/],
  ]) {
    const error = await failure(notes.$schedule(options, "all"));
    expect(error).toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringMatching(message) });
  }
  expect((await failure(notes.$schedule({ after: 1 }, "add", () => {}))).code).toBe("UNSERIALIZABLE");
  expect((await failure(notes.$schedule({ after: 1 }, "$shutdown"))).code).toBe("UNKNOWN_ACTION");
  expect((await failure(manager.handle("nobody").$schedule({ after: 1 }, "all"))).code).toBe("UNKNOWN_AGENT");
  expect((await failure(manager.find({ type: Notes }).$schedules())).message).toMatch(/no one agent/);
  expect([await notes.$schedules(), await notes.$unschedule("none")]).toEqual([[], false]);
  const answer = await (await world.nats()).request(`$JS.API.STREAM.INFO.LYCEUM_${world.namespace}_SCHEDULES`);
  expect(answer.json().error.code).toBe(404);
});
