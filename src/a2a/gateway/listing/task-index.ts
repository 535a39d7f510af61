// An index of one caller's tasks at one agent, so that a listing need not read every task.
//
// Agents write their tasks' updates and know of no gateway, and a gateway of an older release keeps no index. So the
// index is never told of a change. It finds out: it reads the caller's messages that are new, and looks again at the
// tasks that have not finished. What it finds it stores as a summary, from which every other gateway can go on.
import type { TaskState } from "../../../agent/task.js";
import type { GatewayStore, StoredSummary, TaskRow } from "../../../exchange/storage/gateway-store.js";
import type { Caller } from "../../../handle/caller.js";
import { isAsking, isFinal } from "../../../tasks/updates.js";
import { hasCode } from "../../../wire/errors.js";

/** Which tasks to list. `before` is the place of the last task of the page before. */
export interface IndexQuery {
  contextId: string;
  state: TaskState | undefined;
  since: number;
  before: string;
  count: number;
}

/** How many tasks are read at once. */
const READERS = 16;
/** A summary is worth storing when this many rows have changed. */
const MIN_SUMMARY = 16;
/** Up to this many unfinished tasks are simply read again. That also finds those whose agent has been lost. */
const FEW_UNFINISHED = 128;

export class TaskIndex {
  readonly #rows = new Map<string, TaskRow>();
  readonly #unfinished = new Set<string>();
  /** The tasks whose row may be out of date, whatever has happened since the last refresh. */
  readonly #unchecked = new Set<string>();
  /** The tasks whose row is in no summary as it is now. */
  readonly #unsaved = new Set<string>();
  /** The rows, oldest first, unless one has changed since they were sorted. */
  #sorted: TaskRow[] | undefined;
  /** How far it has read the summaries, the caller's messages and all tasks' updates, as sequence numbers. */
  #read = { summaries: 0, messages: 0, updates: 0 };
  /** The stream's first sequence number and the time of its making, at the last refresh. */
  #stream = { first: 0, created: "" };
  #refreshing: Promise<unknown> = Promise.resolve();
  #nextRefresh: Promise<void> | undefined;

  constructor(
    private readonly store: GatewayStore,
    private readonly caller: Pick<Caller, "task">,
  ) {}

  /** Stores a summary of the tasks since the last one, without reading those before. Nothing stays in memory. */
  static async summarise(store: GatewayStore, caller: Pick<Caller, "task">): Promise<void> {
    const index = new TaskIndex(store, caller);
    const last = await store.lastSummary();
    if (last) index.#merge({ ...last, rows: last.rows.filter(isWorking).slice(-FEW_UNFINISHED) });
    await index.refresh();
  }

  /** Takes in all that was stored before this call. Calls that come during one refresh share the next. */
  refresh(): Promise<void> {
    this.#nextRefresh ??= this.#refreshing.then(() => {
      this.#nextRefresh = undefined;
      const refreshed = this.#catchUp();
      this.#refreshing = refreshed.catch(() => {});
      return refreshed;
    });
    return this.#nextRefresh;
  }

  /** A page of ids, most recently updated first, with the number of all matches and the place that follows it. */
  find({ contextId, state, since, before, count }: IndexQuery): { ids: string[]; total: number; next: string } {
    this.#sorted ??= [...this.#rows.values()].sort(byPlace);
    const matches = this.#sorted.filter(
      (row) => row.time >= since && (!contextId || row.contextId === contextId) && (!state || row.state === state),
    );
    const time = Number.parseInt(before, 10);
    const isEarlier = (row: TaskRow) => !before || row.time < time || (row.time === time && placeOf(row) < before);
    const end = matches.findLastIndex(isEarlier) + 1;
    const page = matches.slice(Math.max(0, end - count), end).reverse();
    return { ids: page.map(({ id }) => id), total: matches.length, next: end > count ? placeOf(page.at(-1)) : "" };
  }

  async #catchUp(): Promise<void> {
    const { store } = this;
    const { first, last, created } = await store.extent();
    const isReplaced = this.#stream.created !== "" && (created !== this.#stream.created || last < this.#read.updates);
    if (isReplaced) this.#read = { summaries: 0, messages: 0, updates: 0 };
    if (isReplaced || first > this.#stream.first) this.#dropBefore(isReplaced ? Number.POSITIVE_INFINITY : first);
    this.#stream = { first, created };

    for await (const summary of store.summariesAfter(this.#read.summaries)) this.#merge(summary);
    for await (const { id, contextId, sequence } of store.turnsBetween(this.#read.messages, last)) {
      this.#put({ state: "unknown", time: 0, index: -1, ...this.#rows.get(id), id, contextId, sequence });
      this.#unsaved.add(id);
    }
    this.#read.messages = Math.max(this.#read.messages, last);
    await this.#findChanged(last);
    await forEachAtOnce([...this.#unchecked], (id) => this.#check(id));
    if (this.#unsaved.size >= MIN_SUMMARY) await this.#save();
  }

  /** Goes through the unfinished tasks or through the namespace's new updates, whichever are fewer. */
  async #findChanged(last: number): Promise<void> {
    if (this.#unfinished.size <= Math.max(FEW_UNFINISHED, last - this.#read.updates)) {
      for (const id of this.#unfinished) this.#unchecked.add(id);
    } else {
      for await (const id of this.store.updatedBetween(this.#read.updates, last)) {
        if (this.#unfinished.has(id)) this.#unchecked.add(id);
      }
    }
    this.#read.updates = last;
  }

  async #check(id: string): Promise<void> {
    const row = this.#rows.get(id) as TaskRow;
    const update = await this.caller.task(id).lastUpdate();
    if (!update) this.#drop(id);
    else if (update.index !== row.index) {
      this.#put({ ...row, state: update.state, time: update.time.getTime(), index: update.index });
      this.#unsaved.add(id);
    }
    this.#unchecked.delete(id);
  }

  #merge({ sequence, through, rows }: StoredSummary): void {
    for (const row of rows) {
      const known = this.#rows.get(row.id);
      if (known && known.index >= row.index && known.sequence >= row.sequence) continue;
      const newer = known && known.index > row.index ? known : row;
      const merged = { ...newer, sequence: Math.max(row.sequence, known?.sequence ?? 0) };
      if (merged.sequence >= this.#stream.first) this.#put(merged);
    }
    this.#read.summaries = sequence;
    this.#read.messages = Math.max(this.#read.messages, through);
  }

  /** It repeats the newest tasks that are still working, so that whoever makes the next summary looks at them again. */
  async #save(): Promise<void> {
    const rowsOf = (ids: Iterable<string>) => [...ids].map((id) => this.#rows.get(id) as TaskRow);
    const working = rowsOf(this.#unfinished).filter(isWorking).slice(-FEW_UNFINISHED);
    const rows = [...new Set([...working, ...rowsOf(this.#unsaved)])];
    try {
      await this.store.addSummary({ through: this.#read.messages, rows });
      this.#unsaved.clear();
    } catch (error) {
      // A summary only saves time, so a full store must not stop a listing.
      if (!hasCode(error, "OVERLOADED")) throw error;
    }
  }

  #put(row: TaskRow): void {
    this.#rows.set(row.id, row);
    this.#sorted = undefined;
    for (const ids of [this.#unfinished, this.#unchecked]) {
      if (isFinal(row.state)) ids.delete(row.id);
      else ids.add(row.id);
    }
  }

  /** A task is the caller's for as long as one of the caller's messages to it is stored. */
  #dropBefore(first: number): void {
    for (const { id, sequence } of this.#rows.values()) if (sequence < first) this.#drop(id);
  }

  #drop(id: string): void {
    for (const each of [this.#rows, this.#unfinished, this.#unchecked, this.#unsaved]) each.delete(id);
    this.#sorted = undefined;
  }
}

/** Runs `work` for each item, several at once. It ends only when none is running, even if one has failed. */
export async function forEachAtOnce<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
  const rest = items.values();
  const workers = Array.from({ length: READERS }, async () => {
    for (const item of rest) await work(item);
  });
  await Promise.allSettled(workers);
  await Promise.all(workers);
}

function isWorking({ state }: TaskRow): boolean {
  return !isFinal(state) && !isAsking(state);
}

/** Where a task stands in the order of a listing. It is also the token of the page that follows the task. */
function placeOf(row: TaskRow | undefined): string {
  return row ? `${String(row.time).padStart(15, "0")}.${row.sequence.toString(16).padStart(32, "0")}` : "";
}

function byPlace(one: TaskRow, other: TaskRow): number {
  return one.time - other.time || one.sequence - other.sequence;
}
