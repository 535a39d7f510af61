import { expect, test } from "vitest";
import { now, spanTime } from "../../dist/src/telemetry/clock.js";

let copies = 0;

/** A fresh clock on a machine whose monotonic time and wall clock offset the test sets. */
async function simulatedClock() {
  const machine = { elapsed: 0, offset: 0, wall: () => performance.timeOrigin + machine.elapsed + machine.offset };
  const wallClock = Date.now;
  // The clock takes both functions as it loads.
  performance.now = () => machine.elapsed;
  Date.now = () => Math.floor(machine.wall());
  const clock = await import(`${new URL("../../dist/src/telemetry/clock.js", import.meta.url)}?${copies++}`);
  Date.now = wallClock;
  delete performance.now;
  return Object.assign(machine, { now: clock.now });
}

test("the time is finer than a millisecond", () => {
  expect(Array.from({ length: 20 }, now).some((time) => !Number.isInteger(time))).toBe(true);
  expect(spanTime(1_700_000_000_123.5)).toEqual([1_700_000_000, 123_500_000]);
});

test("it catches up after the machine has slept", async () => {
  const machine = await simulatedClock();
  machine.now();
  Object.assign(machine, { elapsed: 1500, offset: 3_600_000 });
  expect(Math.abs(machine.now() - machine.wall())).toBeLessThan(1);
});

test.each([7, 60_000])(
  "read every %d ms, it rejoins a wall clock that was set back, and never goes back",
  async (step) => {
    const machine = await simulatedClock();
    const times = [machine.now()];
    machine.offset = -300;
    while (machine.elapsed < 120_000) {
      machine.elapsed += step;
      times.push(machine.now());
    }
    expect(times.every((time, index) => index === 0 || time > times[index - 1])).toBe(true);
    expect(Math.abs(times.at(-1) - machine.wall())).toBeLessThan(3);
  },
);
