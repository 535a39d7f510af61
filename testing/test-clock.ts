// `testClock()`: a time that moves only when a test says so, for the sleeps and schedules of local agents.
import { nextTurn, onAbort } from "../src/async/timers.js";
import { LyceumError } from "../src/wire/errors.js";
import { checkNumber } from "../src/wire/option-checks.js";

/** The time of the local agents that are given it. It does not change `Date` or the global timers. */
export interface TestClock {
  /** In epoch milliseconds. */
  now(): number;
  /** Moves the time on. What falls due on the way happens in order, and each gets to set its next timer. */
  advance(ms: number): Promise<void>;
}

/** Makes a clock for `localHandle(agent, { clock })`. It starts at the real time unless another is given. */
export function testClock(start: Date | number = Date.now()): TestClock {
  if (!Number.isFinite(Number(start))) {
    throw new LyceumError("INVALID_ARGUMENT", "testClock() takes a Date, or a time in epoch milliseconds.");
  }
  return new ManualClock(Number(start));
}

/** After this many turns of the event loop in which no agent was busy, the agents have done all they can at once. */
const QUIET_TURNS = 5;

export class ManualClock implements TestClock {
  #now: number;
  readonly #timers = new Set<{ at: number; fire(): void }>();
  readonly #agents = new Set<() => boolean>();

  constructor(now: number) {
    this.#now = now;
  }

  now(): number {
    return this.#now;
  }

  async advance(ms: number): Promise<void> {
    checkNumber("The time to advance by", ms ?? null, 0, Number.MAX_SAFE_INTEGER);
    const end = this.#now + ms;
    for (;;) {
      await this.#untilQuiet();
      const [next] = [...this.#timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at);
      this.#now = Math.max(this.#now, next?.at ?? end);
      if (!next) return;
      next.fire();
    }
  }

  /** Resolves when the clock has moved on by this much, or as soon as the signal aborts. */
  delay(ms: number, signal: AbortSignal): Promise<void> {
    if (ms <= 0 || signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const fire = () => {
        this.#timers.delete(timer);
        unlisten();
        resolve();
      };
      const timer = { at: this.#now + ms, fire };
      const unlisten = onAbort(signal, fire);
      this.#timers.add(timer);
    });
  }

  /** The clock does not move while this says that an agent is about to go on by itself. */
  waitFor(isBusy: () => boolean): void {
    this.#agents.add(isBusy);
  }

  async #untilQuiet(): Promise<void> {
    for (let quiet = 0; quiet < QUIET_TURNS; quiet = [...this.#agents].some((isBusy) => isBusy()) ? 0 : quiet + 1) {
      await nextTurn();
    }
  }
}
