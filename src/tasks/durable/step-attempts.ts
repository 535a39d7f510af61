// Runs the function of one step, again after each failure if it has retries.
import type { StepOptions } from "../../agent/task.js";
import { backoffDelay } from "../../async/backoff.js";
import { LyceumError } from "../../wire/errors.js";
import { checkKeys, checkName, checkNumber } from "../../wire/option-checks.js";

const MAX_BACKOFF = 30_000;

/** Refuses what can't be a step. */
export function checkStep(name: unknown, work: unknown, options: StepOptions): void {
  checkName("A step's name", name);
  if (typeof work !== "function") {
    const message =
      'job.step() takes a name and a function, as in job.step("draft", () => write()). A promise has already started, and would start again at each replay.';
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
  checkKeys("job.step()", options, ["retry"]);
  if (options.retry === undefined) return;
  checkKeys("retry", options.retry, ["max", "backoff"]);
  checkNumber("retry.max", options.retry.max, 0);
  checkNumber("retry.backoff", options.retry.backoff, 0);
}

/** Gives the first result, or throws the last error. `wait` waits between attempts, and gives false to end them. */
export async function attemptStep(
  attempt: (number: number) => unknown,
  { retry }: StepOptions,
  wait: (ms: number, error: unknown) => Promise<boolean>,
): Promise<unknown> {
  const { max = 3, backoff = 100 } = retry ?? { max: 0 };
  for (let retries = 0; ; retries++) {
    try {
      return await attempt(retries + 1);
    } catch (error) {
      const delay = backoffDelay({ first: backoff, max: Math.max(MAX_BACKOFF, backoff) }, retries);
      if (retries >= max || !(await wait(delay, error))) throw error;
    }
  }
}
