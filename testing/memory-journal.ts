// Keeps the journal of a local handle's durable tasks in memory.
import type { CrashCount, JournalEntry, OpenTask } from "../src/exchange/storage/task-journal.js";

/** The durable tasks of one agent, without a server. */
export class MemoryJournal {
  readonly #tasks = new Map<string, { open: OpenTask; entries: JournalEntry[]; crashes?: CrashCount }>();

  async open(open: OpenTask): Promise<boolean> {
    if (this.#tasks.has(open.id)) return false;
    this.#tasks.set(open.id, { open, entries: [] });
    return true;
  }

  async openTasks(): Promise<OpenTask[]> {
    return [...this.#tasks.values()].map(({ open }) => open);
  }

  async read({ id }: OpenTask) {
    const { entries = [], crashes } = this.#tasks.get(id) ?? {};
    return { entries: [...entries], crashes };
  }

  async add({ id }: OpenTask, entry: JournalEntry): Promise<boolean> {
    const { entries = [] } = this.#tasks.get(id) ?? {};
    return !entries.some(({ key }) => key === entry.key) && entries.push(entry) > 0;
  }

  async setCrashes({ id }: OpenTask, crashes: CrashCount): Promise<void> {
    Object.assign(this.#tasks.get(id) ?? {}, { crashes });
  }

  async remove({ id }: OpenTask): Promise<void> {
    this.#tasks.delete(id);
  }
}
