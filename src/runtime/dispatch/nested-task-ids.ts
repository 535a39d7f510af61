// Derives the term `taskId` for the calls that an action makes, from that of its own call. When the action runs again
// for the same request, its calls get the same ids, and so find the tasks that the first run started.
import { createHash } from "node:crypto";

export class NestedTaskIds {
  /** How many calls have been made, by the name of their action. */
  readonly #counts = new Map<string, number>();

  constructor(private readonly own: string) {}

  /** The agent is no part of the id, since a group may give the repeat to another member. */
  next(action: string): string {
    const count = this.#counts.get(action) ?? 0;
    this.#counts.set(action, count + 1);
    return createHash("sha256").update(`${this.own}\n${action}\n${count}`).digest("hex").slice(0, 32);
  }
}
