// The limit on how long telemetry may delay a flush, a shutdown or the exit of a process.
import { within } from "../../async/timers.js";

const DEFAULT_DEADLINE_MS = 2000;
/** Some waits last several deadlines, and must still fit in one of Node's timers. */
const MAX_DEADLINE_MS = 2 ** 31 / 8;

/** How many milliseconds a flush or shutdown waits for a backend that makes no progress. */
export function exitDeadline(): number {
  const named = Number(process.env.LYCEUM_TELEMETRY_EXIT_TIMEOUT);
  return named > 0 && named < MAX_DEADLINE_MS ? named : DEFAULT_DEADLINE_MS;
}

/** Waits until `work` succeeds or fails, but no longer than the exit deadline. It never rejects. */
export async function untilExitDeadline(work: Promise<unknown>): Promise<void> {
  await within(exitDeadline(), work).catch(() => {});
}
