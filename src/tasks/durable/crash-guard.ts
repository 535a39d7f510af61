// Counts the runs that die in one step of a durable task. A step that kills its process would otherwise do so at every
// start of the agent.
import type { CrashCount } from "../../exchange/storage/task-journal.js";

export class CrashGuard {
  /** Set from this run's first step on. */
  #counted: Promise<boolean> | undefined;

  constructor(
    private readonly stored: CrashCount | undefined,
    private readonly store: (crashes: CrashCount) => Promise<void>,
    private readonly maxTries: number,
  ) {}

  /**
   * For a resumed task, before each step: stores that this run tries, and gives whether it may. `entries` is the length
   * of the task's record. If that has grown since the last count, the task has moved on and the count starts again.
   */
  mayTry(entries: number): Promise<boolean> {
    const deaths = (this.stored?.entries === entries ? this.stored.count : 0) + 1;
    const isOutOfTries = deaths >= this.maxTries && deaths > 1;
    this.#counted ??= isOutOfTries ? Promise.resolve(false) : this.store({ entries, count: deaths }).then(() => true);
    return this.#counted;
  }

  /** This run leaves the task without having died, so it does not count. */
  async survived(): Promise<void> {
    await this.#counted?.then(() => this.store({ entries: 0, count: 0 })).catch(() => {});
  }
}
