// Stores what an agent needs to run its durable tasks again: each task's arguments, and the outcomes of its steps.
//
// This is in the registry stream, where nothing expires, since a task may sleep for longer than its history is kept.
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { quote } from "../../wire/errors.js";
import type { Outcome } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { token } from "../nats/subjects.js";
import type { StreamStore } from "./stream-store.js";

/** A durable task that has not finished. */
export interface OpenTask {
  id: string;
  action: string;
  /** The encoded arguments. */
  args: Uint8Array;
  /** The trace context of the call that started it. */
  headers?: Headers | undefined;
  /** A random name under which its entries are stored, so that a later task with the same id starts with none. */
  journal: string;
  /** The agent's mailbox at the time. Another mailbox means that the agent has been terminated since. */
  mailbox: string;
}

/** The outcome of one step, answer or sleep. */
export interface JournalEntry {
  key: string;
  outcome: Outcome;
}

/** How many runs have started a step of the task while it had this many entries, and then died. */
export interface CrashCount {
  entries: number;
  count: number;
}

const PAGE = 256;

/** The durable tasks of one agent. */
export class TaskJournal {
  readonly #agent: string;

  constructor(
    private readonly store: StreamStore,
    private readonly agent: string,
  ) {
    this.#agent = token(agent);
  }

  /** False if the agent has an open task with this id. */
  async open(task: OpenTask): Promise<boolean> {
    return typeof (await this.store.put(this.#taskKey(task), encode(task), { expected: 0 })) !== "string";
  }

  /** It costs one request, whatever else the stream holds. */
  async hasOpenTasks(): Promise<boolean> {
    return (await this.store.last(`task.${this.#agent}.*`)) !== undefined;
  }

  /** Oldest first. */
  openTasks(): Promise<OpenTask[]> {
    return this.#readAll(`task.${this.#agent}.*`);
  }

  /** In the order written. */
  async read(task: OpenTask): Promise<{ entries: JournalEntry[]; crashes: CrashCount | undefined }> {
    const all = await this.#readAll<JournalEntry | CrashCount>(this.#entryKey(task, "*"));
    return { entries: all.filter((each) => "key" in each), crashes: all.find((each) => "count" in each) };
  }

  /** False if an entry with this key exists, which another run must have written. */
  async add(task: OpenTask, entry: JournalEntry): Promise<boolean> {
    const position = await this.store.put(this.#entryKey(task, token(entry.key)), encode(entry), { expected: 0 });
    return typeof position !== "string";
  }

  async setCrashes(task: OpenTask, crashes: CrashCount): Promise<void> {
    await this.store.put(this.#entryKey(task, "crashes"), encode(crashes));
  }

  /** Forgets a task that has finished. Its entries go last, since without them it would start from the beginning. */
  async remove(task: OpenTask): Promise<void> {
    const stored = await this.store.last(this.#taskKey(task));
    if (stored) await this.store.remove(stored);
    const filter = this.#entryKey(task, "*");
    for await (const { parts } of this.#messages(filter)) await this.store.discard(parts);
    await this.store.purge(filter);
  }

  async #readAll<T>(filter: string): Promise<T[]> {
    const records: T[] = [];
    for await (const message of this.#messages(filter)) {
      const bytes = await this.store.load(message);
      if (!bytes) continue;
      const { v, ...record } = decodeValue(bytes) as { v: unknown };
      checkFormat(v, `A durable task of agent ${quote(this.agent)}`);
      records.push(record as T);
    }
    return records;
  }

  async *#messages(filter: string) {
    for (let from = 1; ; ) {
      const messages = await this.store.range(filter, from, PAGE);
      const last = messages.at(-1);
      if (!last) return;
      yield* messages;
      from = last.sequence + 1;
    }
  }

  #taskKey({ id }: OpenTask): string {
    return `task.${this.#agent}.${token(id)}`;
  }

  #entryKey({ journal }: OpenTask, last: string): string {
    return `step.${this.#agent}.${journal}.${last}`;
  }
}

function encode(record: object): Uint8Array {
  return encodeValue({ v: FORMAT, ...record }, "step", Number.POSITIVE_INFINITY);
}
