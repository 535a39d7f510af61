// Appends a task's updates to its stored history, in order. Updates that wait together are stored in one page.
import type { TaskState } from "../agent/task.js";
import type { DurableMarks, StoredPage, TaskPage } from "../exchange/storage/task-log.js";
import { encodeUpdate, isFinal, type TaskHistory, type UpdateDetail } from "./updates.js";

const PAGE_BYTES = 128 * 1024;

/** Whose task it is. Every page repeats this. */
export type TaskOwner = Pick<TaskPage, "agent" | "run" | "action" | "trace">;

export class HistoryWriter {
  #state: TaskState = "submitted";
  #updatedAt = Date.now();
  /** The sequence number of the last page written. An append fails if anyone else has written one since. */
  #sequence = 0;
  /** How many updates are stored. */
  #stored = 0;
  /** How many updates there are, stored or not. */
  #count = 0;
  #isClosed = false;
  readonly #unwritten: { state: TaskState; bytes: Uint8Array; durable: DurableMarks | undefined }[] = [];
  /** The one write loop. It is set whenever there are unwritten updates. */
  #writing: Promise<void> | undefined;

  /** `lost` is told when nothing more can be written: with the error, or with none if someone else has appended. */
  constructor(
    private readonly history: TaskHistory,
    private readonly owner: TaskOwner,
    private readonly maxBytes: number,
    private readonly lost: (error?: unknown) => void,
  ) {}

  /** The state of the last update, stored or not. */
  get state(): TaskState {
    return this.#state;
  }

  /** In epoch milliseconds. */
  get updatedAt(): number {
    return this.#updatedAt;
  }

  /** The index that the next update will have. */
  get nextIndex(): number {
    return this.#count;
  }

  /** False once the task has finished, or this run has left it. */
  get takesUpdates(): boolean {
    return !this.#isClosed && !isFinal(this.#state);
  }

  /** Writes the first page. False if a task with this id exists. */
  async begin(durable?: DurableMarks): Promise<boolean> {
    const page = { ...this.owner, durable, state: this.#state, first: 0, updates: [encodeUpdate(this.#state, {})] };
    this.#sequence = (await this.history.append(page, 0)) ?? 0;
    this.#count = this.#stored = 1;
    return this.#sequence > 0;
  }

  /** Takes over a history that an earlier run began. */
  continueAfter({ state, sequence, first, updates }: StoredPage, updatedAt: number): void {
    this.#state = state as TaskState;
    this.#updatedAt = updatedAt;
    this.#sequence = sequence;
    this.#count = this.#stored = first + updates.length;
  }

  /** Throws, and adds nothing, if the detail can't be encoded. */
  add(state: TaskState, detail: UpdateDetail, durable?: DurableMarks): void {
    if (!this.takesUpdates) return;
    this.#unwritten.push({
      state,
      durable,
      bytes: encodeUpdate(state, detail, detail.error ? undefined : this.maxBytes),
    });
    this.#state = state;
    this.#count++;
    this.#updatedAt = Date.now();
    this.#writing ??= this.#write();
  }

  /** Takes no more updates. Those that it has are still written. */
  close(): void {
    this.#isClosed = true;
  }

  /** Resolves when every update so far is stored, or can't be. */
  async written(): Promise<void> {
    await this.#writing;
  }

  /** The last page, if someone else has written it. */
  async foreignPage(): Promise<StoredPage | undefined> {
    await this.#writing;
    const before = this.#count;
    const last = await this.history.last();
    // If this run has written meanwhile, that write has found out.
    return last && this.#count === before && last.sequence > this.#sequence ? last : undefined;
  }

  async #write(): Promise<void> {
    // Wait a tick, so that updates made together are stored in one page.
    await undefined;
    try {
      while (this.#unwritten.length > 0) if (!(await this.#writePage())) this.#giveUp();
    } catch (error) {
      this.#giveUp(error);
    }
    this.#writing = undefined;
  }

  async #writePage(): Promise<boolean> {
    let size = 0;
    const over = this.#unwritten.findIndex(({ bytes }) => {
      size += bytes.length;
      return size > PAGE_BYTES;
    });
    const updates = this.#unwritten.splice(0, over < 0 ? Number.POSITIVE_INFINITY : Math.max(over, 1));
    const { state, durable } = updates.at(-1) as (typeof updates)[number];
    const page = { ...this.owner, state, durable, first: this.#stored, updates: updates.map(({ bytes }) => bytes) };
    const sequence = await this.history.append(page, this.#sequence);
    if (sequence === undefined) return false;
    this.#sequence = sequence;
    this.#stored += updates.length;
    return true;
  }

  #giveUp(error?: unknown): void {
    this.#unwritten.length = 0;
    this.#isClosed = true;
    this.lost(error);
  }
}
