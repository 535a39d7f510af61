// For `restart.blockedFor`: the parent's way to notice that a child's event loop has stopped running. The parent asks
// and counts by itself, so this also finds a child that is frozen whole, or has no monitor thread.
import { realTimers } from "../../async/timers.js";

const MAX_INTERVAL = 250;

export class BlockTimer {
  #timer: NodeJS.Timeout | undefined;
  /** For how long a probe has been unanswered, if one is. */
  #waited: number | undefined;

  constructor(
    private readonly limit: number,
    private readonly child: { probe(): void; blocked(): void },
  ) {}

  start(): void {
    const interval = Math.max(1, Math.min(MAX_INTERVAL, this.limit / 8));
    this.#timer ??= realTimers.setInterval(() => this.#tick(interval), interval).unref();
  }

  answered(): void {
    this.#waited = undefined;
  }

  stop(): void {
    realTimers.clearInterval(this.#timer);
  }

  /** It counts ticks and reads no clock, so that the child is not blamed for a time when the parent was blocked. */
  #tick(interval: number): void {
    if (this.#waited === undefined) {
      this.#waited = 0;
      this.child.probe();
    } else {
      this.#waited += interval;
      if (this.#waited >= this.limit) this.child.blocked();
    }
  }
}
