// The stored list of the agents that one host has active. When the host dies, it tells the others what to take over,
// so that nobody has to go through all keys.
//
// The list is kept in pages, and agents that start together share one write. An id is stored before its agent starts.
// It stays until its whole page is out of use, so a reader must check each id against its record.
import { FORMAT } from "../../../wire/envelope.js";
import { readJsonObject } from "../../../wire/json.js";
import type { StreamStore } from "../../storage/stream-store.js";
import { servedKey } from "./keyed-names.js";

/** How many starts go on one page. */
const PAGE = 100;

interface Page {
  key: string;
  ids: Set<string>;
  added: number;
  /** Settles when the writes asked for so far have ended. It never rejects. */
  written: Promise<unknown>;
  /** The write that has been asked for and has not begun. */
  next: Promise<void> | undefined;
}

const rootOf = (type: string, host: string) => `${servedKey(type)}.active.${host}`;

export class ActiveList {
  readonly #pageOf = new Map<string, Page>();
  #open: Page | undefined;
  #pageCount = 0;

  /** `host` is the `run` of the host's entry. */
  constructor(
    private readonly store: StreamStore,
    private readonly type: string,
    private readonly host: string,
  ) {}

  get isEmpty(): boolean {
    return this.#pageOf.size === 0;
  }

  /** Resolves when the id is stored. */
  add(id: string): Promise<void> {
    this.delete(id);
    const key = `${rootOf(this.type, this.host)}.${this.#pageCount}`;
    const page = this.#open ?? { key, ids: new Set(), added: 0, written: Promise.resolve(), next: undefined };
    page.ids.add(id);
    this.#pageOf.set(id, page);
    this.#open = ++page.added < PAGE ? page : undefined;
    if (!this.#open) this.#pageCount++;
    return this.#write(page);
  }

  delete(id: string): void {
    const page = this.#pageOf.get(id);
    if (!page) return;
    this.#pageOf.delete(id);
    page.ids.delete(id);
    if (page.ids.size > 0 || page === this.#open) return;
    // A page that stays behind is removed with the host's entry.
    page.written = page.written.then(() => this.store.erase(page.key)).catch(() => {});
  }

  /** Stores every page again, after the others have taken this host for dead. */
  async restore(): Promise<void> {
    await Promise.all([...new Set(this.#pageOf.values())].map((page) => this.#write(page)));
  }

  #write(page: Page): Promise<void> {
    page.next ??= page.written.then(async () => {
      page.next = undefined;
      await this.store.put(page.key, Buffer.from(JSON.stringify({ v: FORMAT, ids: [...page.ids] })));
    });
    page.written = page.next.catch(() => {});
    return page.next;
  }
}

/** The pages of any host's list. `remove` deletes a page that has been dealt with. */
export async function* activePages(store: StreamStore, type: string, host: string) {
  for (const key of (await store.keys(`${rootOf(type, host)}.*`)).keys()) {
    const entry = await store.last(key);
    const bytes = entry && (await store.load(entry));
    if (entry && bytes) yield { ids: readJsonObject(bytes).ids as string[], remove: () => store.remove(entry) };
  }
}
