// Splits the time of one call at its agent into the wait in the queue, its own code, the wait for nested calls and the
// commit. Every call has one, traced or not, so it reads the clock as seldom as it can.
import { now } from "../clock.js";

/** What a call is told by the calls that are made inside it. */
export interface NestedCallObserver {
  nestedBegan(): void;
  /** A nested call was answered with something that may rightly take any time. */
  follows(what: "stream" | "task"): void;
  /** `failed` names the nested call, if it failed. */
  nestedEnded(failed?: { agent: string; action: string }): void;
}

export class CallTimer implements NestedCallObserver {
  readonly arrivedAt = now();
  /** These two stay undefined for a call that never starts, and for one that has nothing to commit. */
  startedAt: number | undefined;
  returnedAt: number | undefined;
  /** The milliseconds during which at least one nested call was open. */
  nested = 0;
  /** The last nested call that failed. */
  failedNested: { agent: string; action: string } | undefined;
  following: "stream" | "task" | undefined;
  #open = 0;
  /** When it started, or when `nested` was last brought up to date. */
  #movedAt = this.arrivedAt;

  /** How long the action has run since it last heard from a nested call. Undefined while it waits for one. */
  get silentFor(): number | undefined {
    return this.#open > 0 ? undefined : now() - this.#movedAt;
  }

  started(waited: boolean): void {
    if (waited) this.#movedAt = now();
    this.startedAt = this.#movedAt;
  }

  /** The action has ended, and its answer waits for the commit. */
  returned(): void {
    this.returnedAt = now();
  }

  nestedBegan(): void {
    if (this.#open++ === 0) this.#movedAt = now();
  }

  follows(what: "stream" | "task"): void {
    if (this.following !== "task") this.following = what;
  }

  nestedEnded(failed?: { agent: string; action: string }): void {
    const at = now();
    if (this.returnedAt === undefined) this.nested += at - this.#movedAt;
    this.#movedAt = at;
    if (--this.#open === 0 && this.following === "stream") this.following = undefined;
    if (failed) this.failedNested = failed;
  }

  /** `nested`, counting the calls that are still open as far as `at`. */
  nestedUntil(at: number): number {
    return this.nested + (this.#open > 0 ? Math.max(0, at - this.#movedAt) : 0);
  }
}
