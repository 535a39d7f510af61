// When a schedule is due: the check of what the user gave, and the time of each firing.
import { types } from "node:util";
import { Cron } from "croner";
import { messageOf, quote } from "../../wire/errors.js";
import { checkKeys, checkName, checkNumber, invalid } from "../../wire/option-checks.js";
import { randomName } from "../nats/subjects.js";

/** When a call is to be made. Give one of `after`, `at`, `every` and `cron`. */
export interface ScheduleOptions {
  /** Once, after this many milliseconds. */
  after?: number | undefined;
  /** Once, at a date or at epoch milliseconds. A time in the past is now. */
  at?: Date | number | undefined;
  /** Again and again, this many milliseconds apart. The first call is one interval from now. */
  every?: number | undefined;
  /** At the times of a cron expression with five fields, or six with seconds first. */
  cron?: string | undefined;
  /** The IANA time zone of `cron`, such as `"Europe/Paris"`. The default is `"UTC"`. */
  timeZone?: string | undefined;
  /** Names the schedule, and replaces the agent's earlier one of that name. The default is a random name. */
  id?: string | undefined;
}

/** The times of a schedule. With neither `every` nor `cron`, it fires once. */
export interface Timing {
  /** When it is next due, in epoch milliseconds. */
  nextAt: number;
  every?: number;
  cron?: string;
  timeZone?: string;
}

const WAYS = ["after", "at", "every", "cron"] as const;
/** The server counts nanoseconds in 64 bits, which ends in the year 2262. */
const MAX_AHEAD = 100 * 365 * 86_400_000;

/** Checks the options of `$schedule`. */
export function planSchedule(options: ScheduleOptions, now: number): { id: string; timing: Timing } {
  checkKeys("$schedule()", options, [...WAYS, "timeZone", "id"]);
  const { id = randomName() } = options;
  checkScheduleId(id);
  const ways = WAYS.filter((way) => options[way] !== undefined);
  if (ways.length !== 1) {
    throw invalid(`$schedule() takes one of after, at, every and cron, but got ${ways.join(" and ") || "none"}.`);
  }
  if (options.timeZone !== undefined && options.cron === undefined) throw invalid("timeZone goes with cron only.");
  return { id, timing: timingOf(options, now) };
}

/** Names that begin with "$" are for the framework's own schedules. */
export function checkScheduleId(id: unknown): asserts id is string {
  checkName("A schedule's id", id);
  if (id.startsWith("$")) throw invalid(`A schedule's id can't begin with "$", but got ${quote(id)}.`);
}

/** The first time after the one that is due, and after now. So the firings that were missed become one. */
export function timeAfter({ nextAt, every, cron, timeZone }: Timing, now: number): number | undefined {
  const from = Math.max(now, nextAt);
  if (every !== undefined) return nextAt + (Math.floor((from - nextAt) / every) + 1) * every;
  return cron === undefined ? undefined : cronTimeAfter(cron, timeZone as string, from);
}

function timingOf({ after, at, every, cron, timeZone = "UTC" }: ScheduleOptions, now: number): Timing {
  checkNumber("after", after, Number.NEGATIVE_INFINITY, MAX_AHEAD);
  checkNumber("every", every, 1, MAX_AHEAD);
  if (after !== undefined) return { nextAt: now + Math.max(after, 0) };
  if (every !== undefined) return { nextAt: now + every, every };
  if (cron !== undefined) return { nextAt: firstCronTime(cron, timeZone, now), cron, timeZone };
  const time = types.isDate(at) ? at.getTime() : at;
  if (typeof time === "number" && time <= now + MAX_AHEAD) return { nextAt: Math.max(time, now) };
  throw invalid("at must be a valid Date or a number of epoch milliseconds, at most 100 years from now.");
}

function firstCronTime(cron: string, timeZone: string, now: number): number {
  checkName("cron", cron);
  checkName("timeZone", timeZone);
  try {
    new Intl.DateTimeFormat("en", { timeZone });
  } catch {
    throw invalid(`There is no time zone ${quote(timeZone)}. Give an IANA name, such as "Europe/Paris" or "UTC".`);
  }
  const example = 'An example is "0 9 * * 1", for Mondays at 9:00.';
  let first: number | undefined;
  try {
    // The library would read this as a date.
    if (cron.includes(":")) throw new Error('it has a ":"');
    first = cronTimeAfter(cron, timeZone, now);
  } catch (error) {
    const reason = messageOf(error).replace(/^CronPattern: |\.$/g, "");
    throw invalid(`The cron expression ${quote(cron)} is not valid: ${reason}. ${example}`);
  }
  if (first !== undefined && first <= now + MAX_AHEAD) return first;
  throw invalid(`The cron expression ${quote(cron)} matches no time to come. ${example}`);
}

function cronTimeAfter(cron: string, timezone: string, time: number): number | undefined {
  return new Cron(cron, { timezone }).nextRun(new Date(time))?.getTime();
}
