// Knows which running recorded (named or durable) calls may have changed the state. They are the "holders".
//
// A call becomes one when it assigns to a member, or reads a member that is an object, which it could change in place.
// Reading a number or a text can change nothing, and makes no holder.
import type { StateCell } from "../../agent/state.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { StateSnapshots } from "./state-snapshots.js";

/** A call at the agent, as far as commits care. */
export interface StateUser {
  readonly id: string;
  readonly isRecorded: boolean;
  readonly incoming: IncomingCall;
}

interface Hold {
  /** From `performance.now()`. */
  readonly since: number;
  /** The objects that the call has read, for as long as it is known to have changed nothing. Then it is "changed". */
  read: Set<StateCell> | "changed";
}

const NONE: readonly StateUser[] = [];

export class StateHolders {
  /** Oldest first. */
  readonly #holds = new Map<StateUser, Hold>();
  /** The holds that are not "changed". */
  readonly #readOnly = new Set<Hold>();
  /** Whose code used the state last. */
  #lastUser: unknown;
  #comparisonIsDue = false;

  constructor(
    private readonly agent: string,
    private readonly snapshots: Pick<StateSnapshots, "isUnchanged">,
  ) {}

  get size(): number {
    return this.#holds.size;
  }

  get ids(): string[] {
    return [...this.#holds.keys()].map(({ id }) => id);
  }

  /** When the oldest holder became one. */
  get oldestSince(): number | undefined {
    return this.#holds.values().next().value?.since;
  }

  /** Whether this call is a holder, or a holder waits for it, perhaps through other agents. */
  includesOrAwaits(call: StateUser): boolean {
    return this.#holds.has(call) || this.awaiting(call).length > 0;
  }

  /** The holders that wait for this call. Its changes are stored with theirs, and so count as theirs. */
  awaiting(call: StateUser): readonly StateUser[] {
    const { chain } = call.incoming.terms;
    if (this.#holds.size === 0 || !chain) return NONE;
    const waitingHere = chain.filter(([agent]) => agent === this.agent).map(([, id]) => id);
    return waitingHere.length === 0 ? NONE : [...this.#holds.keys()].filter(({ id }) => waitingHere.includes(id));
  }

  /** Some code is about to use the state. It might undo a holder's change, so that is looked for first. */
  beforeUse(user: unknown): void {
    if (this.#readOnly.size === 0) return;
    if (user !== this.#lastUser) this.#compare();
    this.#lastUser = user;
  }

  /** A recorded call has read an object, or has assigned to a member. */
  add(call: StateUser, cell: StateCell, use: "object" | "assignment"): void {
    let hold = this.#holds.get(call);
    if (!hold) {
      hold = { since: performance.now(), read: new Set() };
      this.#holds.set(call, hold);
      this.#readOnly.add(hold);
    }
    if (use === "assignment") this.#markChanged(hold);
    if (hold.read === "changed") return;
    hold.read.add(cell);
    this.#lastUser = call;
    // Most actions have returned by then, and cost no comparison.
    if (!this.#comparisonIsDue) queueMicrotask(this.#compareWhenDue);
    this.#comparisonIsDue = true;
  }

  /**
   * Whether the call may have changed the state. A change in place can't be traced to the code that made it, so it
   * counts against every holder that has read that object.
   */
  mayHaveChanged(call: StateUser): boolean {
    const hold = this.#holds.get(call);
    if (hold && hold.read !== "changed") this.#compare();
    return hold?.read === "changed";
  }

  /** Gives for how many milliseconds the call was a holder, if it was one. */
  remove(call: StateUser): number | undefined {
    const hold = this.#holds.get(call);
    if (!hold) return undefined;
    this.#holds.delete(call);
    this.#readOnly.delete(hold);
    if (this.#readOnly.size === 0) this.#lastUser = undefined;
    return performance.now() - hold.since;
  }

  readonly #compareWhenDue = () => {
    this.#comparisonIsDue = false;
    this.#compare();
  };

  /** No snapshot is taken while there is a holder, so the last one is from before any of them read the state. */
  #compare(): void {
    const unchanged = new Map<StateCell, boolean>();
    for (const hold of this.#readOnly) {
      for (const cell of hold.read as Set<StateCell>) {
        if (!unchanged.has(cell)) unchanged.set(cell, this.snapshots.isUnchanged(cell));
        if (!unchanged.get(cell)) this.#markChanged(hold);
      }
    }
  }

  #markChanged(hold: Hold): void {
    hold.read = "changed";
    this.#readOnly.delete(hold);
  }
}
