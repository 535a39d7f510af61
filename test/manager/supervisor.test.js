// The supervisor alone, with runs that the test ends by hand and a clock that it moves.
import { Agent, LyceumError } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { afterAll, afterEach, beforeEach, expect, test, vi } from "vitest";
import { Deferred } from "../../dist/src/async/deferred.js";
import { planLaunch } from "../../dist/src/manager/launch-plan.js";
import { Supervisor } from "../../dist/src/manager/supervisor.js";

// This keeps the warnings about restarts off the console.
const telemetry = captureTelemetry();
afterAll(() => telemetry.stop());
beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
afterEach(() => vi.useRealTimers());

const advance = (ms = 0) => vi.advanceTimersByTimeAsync(ms);

function supervise(restart, options = {}) {
  const runs = [];
  const registry = { read: vi.fn(async () => ({ status: "offline" })), end: vi.fn(async () => true) };
  const startRun = vi.fn((plan) => {
    const ended = new Deferred();
    const end = (reason, error) => ended.resolve({ id: plan.id, reason, error, faults: [], terminated: false });
    const run = { plan, end, started: Promise.resolve(), ended: ended.promise, stop: vi.fn(async () => {}) };
    runs.push(run);
    return run;
  });
  const plan = planLaunch(class Worker extends Agent {}, { id: "w", restart, ...options });
  const supervisor = new Supervisor({ registry, transport: { storeWait: 5000 } }, plan, startRun);
  const crash = () => {
    runs.at(-1).end("lost", new Error("crashed"));
    return advance();
  };
  return { supervisor, runs, registry, startRun, crash };
}

test("it goes through its states, and starts nothing until it is told to", async () => {
  const { supervisor, runs, crash } = supervise({ backoff: 100 });
  expect([supervisor.state, runs.length]).toEqual(["new", 0]);
  const started = supervisor.start();
  expect(supervisor.state).toBe("starting");
  await started;
  expect(supervisor.state).toBe("running");
  await crash();
  expect(supervisor.state).toBe("backoff");
  await advance(100);
  expect([supervisor.state, runs.length]).toEqual(["running", 2]);
  await supervisor.requestStop({ reason: "closed" });
  expect(supervisor.state).toBe("stopping");
  runs[1].end("closed");
  expect((await supervisor.ended).reason).toBe("closed");
  await supervisor.stop();
  expect(supervisor.state).toBe("ended");
});

test("a first run that does not start fails the launch, and is not restarted", async () => {
  const { supervisor, startRun } = supervise({ backoff: 0 });
  startRun.mockImplementation(() => expect.fail("bad constructor"));
  await expect(supervisor.start()).rejects.toThrow("bad constructor");
  expect([supervisor.state, startRun.mock.calls.length]).toEqual(["ended", 1]);
});

test("a stop during the start holds, even if the run then fails", async () => {
  const { supervisor, runs, crash } = supervise({ backoff: 0 });
  await Promise.all([supervisor.start(), supervisor.requestStop({ reason: "shutdown" })]);
  expect(supervisor.state).toBe("stopping");
  expect(runs[0].stop).toHaveBeenCalledOnce();
  await crash();
  expect([supervisor.state, runs.length]).toEqual(["ended", 1]);
});

test("a stop cuts the backoff short, and the first request decides about the mailbox", async () => {
  const { supervisor, runs, crash } = supervise({ backoff: 10_000 });
  await supervisor.start();
  await crash();
  supervisor.stop(true);
  supervisor.stop(false);
  await advance();
  expect([supervisor.state, runs.length]).toEqual(["ended", 1]);
  expect((await supervisor.ended).terminated).toBe(true);
});

test("a stop while the registry is read ends it, also after a restart whose constructor threw", async () => {
  const { supervisor, registry, startRun, crash } = supervise({ backoff: 100 });
  await supervisor.start();
  startRun.mockImplementation(() => expect.fail("bad constructor"));
  await crash();
  await advance(100);
  registry.read.mockReturnValue(new Promise(() => {}));
  await advance(200);
  await supervisor.stop();
  expect((await supervisor.ended).error.message).toBe("bad constructor");
  expect(startRun).toHaveBeenCalledTimes(2);
});

test("the delay doubles up to 30 s, and the agent is given up when the budget is spent", async () => {
  const { supervisor, registry, crash } = supervise({ backoff: 10_000, max: 3, within: 1e6 });
  await supervisor.start();
  for (const delay of [10_000, 20_000, 30_000]) {
    await crash();
    await advance(delay - 1);
    expect(supervisor.state).toBe("backoff");
    await advance(1);
    expect(supervisor.state).toBe("running");
  }
  await crash();
  expect(supervisor.state).toBe("ended");
  expect(registry.end.mock.lastCall[2]).toEqual({
    reason: "lost",
    error: "crashed",
    gaveUp: true,
    place: expect.stringMatching(/^crash \(supervisor\.test\.js:\d+\)$/),
  });
});

test("restarts that have left the window do not count", async () => {
  const { supervisor, crash } = supervise({ backoff: 10, max: 1, within: 1000 });
  await supervisor.start();
  await crash();
  await advance(1011);
  await crash();
  await advance(10);
  expect(supervisor.state).toBe("running");
});

test("an agent that was terminated from elsewhere while it was down is not restarted", async () => {
  const { supervisor, runs, registry, crash } = supervise({ backoff: 100 });
  await supervisor.start();
  await crash();
  registry.read.mockResolvedValue({ status: "terminated", since: Date.now() });
  await advance(100);
  expect([supervisor.state, runs.length]).toEqual(["ended", 1]);
  expect((await supervisor.ended).terminated).toBe(true);
});

test("a restart that finds its id taken ends as replaced", async () => {
  const { supervisor, startRun, crash } = supervise({ backoff: 100 });
  await supervisor.start();
  startRun.mockImplementation(() => {
    throw new LyceumError("ID_TAKEN", "taken");
  });
  await crash();
  await advance(100);
  expect(supervisor.state).toBe("ended");
  expect((await supervisor.ended).reason).toBe("replaced");
});

test("it leaves the mailbox open between runs, and changes only a record that one of its runs owns", async () => {
  const { supervisor, runs, registry, crash } = supervise({ backoff: 100 }, { terminateOnError: true });
  await supervisor.start();
  await crash();
  const [, terminate, , mayChange] = registry.end.mock.lastCall;
  expect([runs[0].plan.terminateOnError, terminate]).toEqual([false, false]);
  expect([runs[0].plan.run, "another"].map((run) => mayChange({ owner: { run } }))).toEqual([true, false]);
});
