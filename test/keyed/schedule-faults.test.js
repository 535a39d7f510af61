// Schedules whose writes fail or lose their answers.
import { Agent, task } from "lyceum";
import { expect, onTestFinished, test, vi } from "vitest";
import { ScheduleStore } from "../../dist/src/exchange/schedules/schedule-store.js";
import { Timers } from "../../dist/src/exchange/schedules/timers.js";
import { Notes } from "../fixtures/keyed.js";
import { useWorld } from "../support/world.js";

const world = useWorld();

function spyOnStore(method) {
  const spy = vi.spyOn(ScheduleStore.prototype, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test("a schedule goes on if it fired before the write that made it was answered", async () => {
  const manager = await world.connect();
  const notes = await manager.launch(Notes);
  const { replace } = ScheduleStore.prototype;
  // The repeat of a write whose answer was lost finds a later record, which is a conflict.
  const spy = spyOnStore("replace").mockImplementationOnce(async function (old, schedule) {
    await replace.call(this, old, schedule);
    await vi.waitUntil(async () => (await this.find(schedule.agent, schedule.id)).schedule.count > 1, 30_000);
    return undefined;
  });
  await notes.$schedule({ every: 1 }, "add", "tick");
  expect(spy.mock.calls.filter(([, { count }]) => count === 1)).toHaveLength(1);
  const before = (await notes.all()).length;
  await expect.poll(async () => (await notes.all()).length).toBeGreaterThan(before + 1);
});

test.each([
  ["behind", { count: 1 }],
  ["ahead of", { count: 9, delays: 10 }],
])("a repeating schedule goes on if a restore has left its timer %s its record", async (_, timer) => {
  const manager = await world.connect();
  const notes = await manager.launch(Notes);
  const set = vi.spyOn(Timers.prototype, "set");
  onTestFinished(() => set.mockRestore());
  set.mockImplementationOnce(function (firing, time) {
    return this.set({ ...firing, ...timer }, time + 200);
  });
  const { replace } = ScheduleStore.prototype;
  spyOnStore("replace").mockImplementationOnce(function (old, schedule) {
    return replace.call(this, old, { ...schedule, count: 5 });
  });
  await notes.$schedule({ every: 1 }, "add", "tick");
  await expect.poll(async () => (await notes.all()).length).toBeGreaterThan(1);
  await notes.$terminate();
});

test("a host wakes a sleeping durable task itself if the schedule for that can't be stored", async () => {
  const set = spyOnStore("set").mockRejectedValue(new Error("No room."));
  let hasWoken = false;
  class Sleeper extends Agent {
    work = task({ durable: true }, async (job) => {
      await job.sleep(1000);
      hasWoken = true;
    });
  }
  const manager = await world.connect();
  await manager.serve(Sleeper, { idle: 0 });
  await manager.get(Sleeper, "a").work();
  await expect.poll(() => hasWoken).toBe(true);
  expect(set).toHaveBeenCalled();
});
