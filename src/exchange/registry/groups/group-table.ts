// The groups that a manager watches. All its handles with the same query share one, until it has long been unused.
import type { Query } from "../agent-record.js";
import { Group, type GroupServices } from "./group.js";

const IDLE = 300_000;
/** Each group takes a subscription or a few. Past this number, the one that was used least recently is dropped. */
const MAX_GROUPS = 256;

export class GroupTable {
  readonly #groups = new Map<string, { group: Group; usedAt: number }>();
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly services: GroupServices) {}

  /** The group of a query. `key` is any text that equal queries share. Don't keep the group beyond a call. */
  groupOf(key: string, query: Query): Group {
    let entry = this.#groups.get(key);
    if (!entry) {
      entry = { group: new Group(this.services, query), usedAt: 0 };
      entry.group.start();
      if (this.#groups.size >= MAX_GROUPS)
        this.#drop(Math.min(...[...this.#groups.values()].map(({ usedAt }) => usedAt)));
      this.#groups.set(key, entry);
      this.#timer ??= setInterval(() => this.#drop(performance.now() - IDLE), IDLE).unref();
    }
    entry.usedAt = performance.now();
    return entry.group;
  }

  close(): void {
    this.#drop(Number.POSITIVE_INFINITY);
  }

  /** Drops the groups that have not been used after this time. */
  #drop(time: number): void {
    for (const [key, { group, usedAt }] of this.#groups) {
      if (usedAt > time) continue;
      group.close();
      this.#groups.delete(key);
    }
    if (this.#groups.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
