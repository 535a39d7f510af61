// Keeps the history of a local handle's task in memory.
import type { StoredPage, TaskPage } from "../src/exchange/storage/task-log.js";
import type { TaskHistory } from "../src/tasks/updates.js";

/** A task's history without a server. */
export class MemoryHistory implements TaskHistory {
  readonly #pages: StoredPage[] = [];
  readonly #watchers = new Set<() => void>();

  constructor(readonly id: string) {}

  async append(page: TaskPage, after: number): Promise<number | undefined> {
    if (after !== this.#pages.length) return undefined;
    this.#pages.push({ ...page, sequence: after + 1 });
    for (const changed of this.#watchers) changed();
    return after + 1;
  }

  async last(): Promise<StoredPage | undefined> {
    return this.#pages.at(-1);
  }

  async after(sequence: number): Promise<StoredPage[]> {
    return this.#pages.slice(sequence);
  }

  watch(changed: () => void): () => void {
    this.#watchers.add(changed);
    return () => this.#watchers.delete(changed);
  }
}
