// Keeps overlapping calls from putting off a commit for ever.
//
// No snapshot is taken while there is a holder (see state-holders.ts). Under steady load each holder would be followed
// by the next before it ends, and nobody would get an answer. So once a holder has ended, the gate closes: new recorded
// calls to the same action wait until the snapshot has been taken.
//
// A holder may itself be waiting for a call that is behind the gate. So the gate also opens when a holder has taken
// much longer than those that ended, and in any case after a while.
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { StateHolders } from "./state-holders.js";

/** An action that holds the state for fewer milliseconds than this has not awaited anything, and overlaps no other. */
const SHORTEST_HOLD = 0.5;
const SLACK = 50;
/** The longest that the gate stays closed at first. It doubles each time that was not enough. */
const FIRST_MAX_CLOSED = 15_000;

type State = { is: "open" } | { is: "closed"; since: number; opened: Deferred };

const OPEN: State = { is: "open" };

export class CommitGate {
  #state = OPEN;
  // These three describe the time since the last snapshot.
  readonly #actions = new Set<string>();
  #longestHold = 0;
  #maxClosed = FIRST_MAX_CLOSED;

  constructor(
    private readonly holders: Pick<StateHolders, "oldestSince">,
    private readonly stopping: AbortSignal,
  ) {}

  /** A holder has ended, and now waits for a snapshot. */
  holderEnded(action: string, heldFor: number): void {
    if (heldFor < SHORTEST_HOLD) return;
    this.#actions.add(action);
    this.#longestHold = Math.max(this.#longestHold, heldFor);
    if (this.#state.is === "open") this.#state = { is: "closed", since: performance.now(), opened: new Deferred() };
  }

  snapshotTaken(): void {
    if (this.#actions.size === 0) return;
    this.#actions.clear();
    this.#longestHold = 0;
    this.#maxClosed = FIRST_MAX_CLOSED;
    this.open();
  }

  /** Lets the waiting calls start. The next holder that ends closes the gate again. */
  open(): void {
    if (this.#state.is === "closed") this.#state.opened.resolve();
    this.#state = OPEN;
  }

  get isClosed(): boolean {
    return this.#state.is === "closed";
  }

  /** Whether this call must wait for `untilOpen` before it starts. */
  holdsBack({ action, terms }: IncomingCall): boolean {
    return this.isClosed && (terms.id !== undefined || terms.durable === true) && this.#actions.has(action);
  }

  async untilOpen(): Promise<void> {
    const state = this.#state;
    while (state.is === "closed" && this.#state === state && !this.stopping.aborted) {
      const now = performance.now();
      const holdersOverdueAt = (this.holders.oldestSince ?? now) + 2 * this.#longestHold + SLACK;
      const closedTooLongAt = state.since + this.#maxClosed;
      if (now >= closedTooLongAt) this.#maxClosed *= 2;
      const left = Math.min(holdersOverdueAt, closedTooLongAt) - now;
      if (left <= 0) return this.open();
      await within(left, state.opened.promise, this.stopping);
    }
  }
}
