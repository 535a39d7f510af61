// Schedules on local handles, by a clock that the test moves. They use the same times as those on a server.
import { Agent, action } from "lyceum";
import { localHandle, relaunch, testClock } from "lyceum/testing";
import { expect, test } from "vitest";
import { Notes } from "../fixtures/keyed.js";

const DAY = 86_400_000;

/** The times, in UTC, at which a schedule fires in the days after a start. */
async function firings(start, when, days) {
  const clock = testClock(new Date(start));
  const times = [];
  class Alarm extends Agent {
    ring = action(() => void times.push(new Date(clock.now()).toISOString().slice(5, 16)));
  }
  await localHandle(new Alarm(), { clock }).$schedule(when, "ring");
  await clock.advance(days * DAY);
  return times;
}

test("a daily schedule keeps its local time across summer time, and fires once in an hour that is skipped or repeated", async () => {
  const paris = (cron) => ({ cron, timeZone: "Europe/Paris" });
  expect(await firings("2027-03-26T12:00Z", paris("0 9 * * *"), 2)).toEqual(["03-27T08:00", "03-28T07:00"]);
  const night = paris("30 2 * * *");
  expect(await firings("2027-03-26T12:00Z", night, 3)).toEqual(["03-27T01:30", "03-28T01:00", "03-29T00:30"]);
  expect(await firings("2027-10-29T12:00Z", night, 3)).toEqual(["10-30T00:30", "10-31T00:30", "11-01T01:30"]);
  expect(await firings("2027-10-30T12:00Z", paris("0 * * * *"), 1)).toHaveLength(24);
  expect(await firings("2027-03-27T12:00Z", { every: DAY }, 2)).toEqual(["03-28T12:00", "03-29T12:00"]);
});

test("schedules are replaced, removed and listed, outlive a relaunch, and end with the agent", async () => {
  const clock = testClock(0);
  const notes = localHandle(new Notes("a"), { clock });
  await notes.$schedule({ after: 10, id: "a" }, "add", "old");
  await notes.$schedule({ after: 20, id: "a" }, "add", "new");
  await notes.$schedule({ every: 15, id: "b" }, "add", "tick");
  await notes.$schedule({ after: 25 }, "again", 2);
  await expect(notes.$schedule({ after: 1 }, "missing")).rejects.toMatchObject({ code: "UNKNOWN_ACTION" });
  await clock.advance(15);
  await relaunch(notes, new Notes("a"));
  await clock.advance(15);
  expect(await notes.all()).toEqual(["tick", "new", 2, 1, "tick"]);
  expect(await notes.$schedules()).toEqual([{ id: "b", action: "add", args: ["tick"], every: 15, nextAt: 45 }]);
  expect([await notes.$unschedule("a"), await notes.$unschedule("b")]).toEqual([false, true]);
  await notes.$schedule({ every: 1 }, "add", "tick");
  await notes.$shutdown();
  expect(await notes.$schedules()).toEqual([]);
});
