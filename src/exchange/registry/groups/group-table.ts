// The groups that a manager watches. All its handles with the same query share one, until it has long been unused.
import { inCleanContext } from "../../../async/clean-context.js";
import { onAbort, realTimers } from "../../../async/timers.js";
import type { Query } from "../agent-record.js";
import { Group, type GroupServices } from "./group.js";

const IDLE = 300_000;
/** Each group takes a subscription or a few. Past this number, the one that was used least recently is dropped. */
const MAX_GROUPS = 256;

export class GroupTable {
  readonly #groups = new Map<string, { group: Group; usedAt: number }>();
  /** Set while there are groups. It ends the timer for idle ones, and the wait for the transport to close. */
  #stopUpkeep: (() => void) | undefined;

  constructor(private readonly services: GroupServices) {}

  /** The group of a query. `key` is any text that equal queries share. Don't keep the group beyond a call. */
  groupOf(key: string, query: Query): Group {
    let entry = this.#groups.get(key);
    if (!entry) {
      entry = { group: new Group(this.services, query), usedAt: 0 };
      inCleanContext(entry.group.start.bind(entry.group));
      if (this.#groups.size >= MAX_GROUPS)
        this.#drop(Math.min(...[...this.#groups.values()].map(({ usedAt }) => usedAt)));
      this.#groups.set(key, entry);
      this.#stopUpkeep ??= this.#startUpkeep();
    }
    entry.usedAt = performance.now();
    return entry.group;
  }

  #startUpkeep(): () => void {
    const timer = inCleanContext(() =>
      realTimers.setInterval(() => this.#drop(performance.now() - IDLE), IDLE).unref(),
    );
    const unlisten = onAbort(this.services.transport.signal, () => this.#drop(Number.POSITIVE_INFINITY));
    return () => {
      realTimers.clearInterval(timer);
      unlisten();
    };
  }

  /** Drops the groups that have not been used after this time. */
  #drop(time: number): void {
    for (const [key, { group, usedAt }] of this.#groups) {
      if (usedAt > time) continue;
      group.close();
      this.#groups.delete(key);
    }
    if (this.#groups.size > 0) return;
    this.#stopUpkeep?.();
    this.#stopUpkeep = undefined;
  }
}
