// Stores what A2A gateways must remember, so that any gateway of a namespace can serve any request.
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { textOf, token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { PageReader } from "./page-reader.js";
import type { StoredMessage } from "./stored-message.js";
import type { Stores } from "./stores.js";
import type { PutOptions, StreamStore } from "./stream-store.js";

/** One message that a caller sent to a task. */
export interface Turn {
  contextId: string;
  /** Whether the task declared `fullMessage`, and so gets each reply as a whole message. */
  full: boolean;
  /** The index of the task update that this message became. */
  index: number;
  message: unknown;
}

/** What a listing must know of a task. `state`, `time` and `index` are those of its last update. */
export interface TaskRow {
  id: string;
  contextId: string;
  state: string;
  time: number;
  index: number;
  /** The sequence number of its last turn. */
  sequence: number;
}

/** With the summaries before it, it has a row for the task of every turn up to the sequence number `through`. */
export interface TaskSummary {
  through: number;
  rows: TaskRow[];
}

export type StoredSummary = TaskSummary & { sequence: number };

const BATCH = 256;

/**
 * What gateways keep for one caller of one agent: the turns of each task, its push settings, and summaries for listings.
 * A task with no turns here is not this caller's.
 */
export class GatewayStore {
  readonly #scope: string;

  constructor(
    private readonly services: { readonly stores: Stores; readonly transport: Pick<Transport, "limits"> },
    scope: string,
  ) {
    this.#scope = token(scope);
  }

  /** With `first`, it is stored only if the task has no other. */
  async addTurn(task: string, turn: Turn, first: boolean): Promise<void> {
    await this.#add(this.#turnKey(task), turn, first ? { expected: 0 } : {});
  }

  async turns(task: string): Promise<Turn[]> {
    const turns: Turn[] = [];
    for await (const entry of this.#between(this.#turnKey(task), 0)) turns.push(...(await this.#decode<Turn>(entry)));
    return turns;
  }

  /** The task of each turn after one sequence number and up to another. */
  async *turnsBetween(after: number, through: number): AsyncGenerator<Pick<TaskRow, "id" | "contextId" | "sequence">> {
    for await (const entry of this.#between(`gateway.${this.#scope}.*`, after, through)) {
      const [turn] = await this.#decode<Turn>(entry);
      if (turn) yield { id: taskIn(entry), contextId: turn.contextId, sequence: entry.sequence };
    }
  }

  /** The tasks, of any caller, that have an update after one sequence number and up to another. */
  async *updatedBetween(after: number, through: number): AsyncGenerator<string> {
    for await (const entry of this.#between("log.*", after, through)) yield taskIn(entry);
  }

  extent(): ReturnType<PageReader["extent"]> {
    return this.services.stores.tasks.pages.extent();
  }

  /** Notes which task a message has started. `message` is a hash of it. */
  setStartedTask(message: string, task: string): Promise<void> {
    return this.#add(this.#startedKey(message), { task });
  }

  async startedTask(message: string): Promise<string | undefined> {
    const entry = await this.services.stores.tasks.last(this.#startedKey(message));
    return (await this.#decode<{ task: string }>(entry))[0]?.task;
  }

  addSummary(summary: TaskSummary): Promise<void> {
    return this.#add(this.#summaryKey, summary);
  }

  async lastSummary(): Promise<StoredSummary | undefined> {
    const entry = await this.services.stores.tasks.last(this.#summaryKey);
    const [summary] = await this.#decode<TaskSummary>(entry);
    return entry && summary && { ...summary, sequence: entry.sequence };
  }

  async *summariesAfter(sequence: number): AsyncGenerator<StoredSummary> {
    for await (const entry of this.#between(this.#summaryKey, sequence)) {
      const [summary] = await this.#decode<TaskSummary>(entry);
      if (summary) yield { ...summary, sequence: entry.sequence };
    }
  }

  async setPush(task: string, id: string, push: { config: unknown }): Promise<void> {
    const { stores, transport } = this.services;
    await stores.registry.put(this.#pushKey(task, token(id)), encode(push), { ttl: transport.limits.taskRetention });
  }

  async pushes(task: string): Promise<{ config: unknown }[]> {
    const store = this.services.stores.registry;
    const keys = [...(await store.keys(this.#pushKey(task, "*"))).keys()].sort();
    return decode(store, await Promise.all(keys.map((key) => store.last(key))));
  }

  removePush(task: string, id: string): Promise<void> {
    return this.services.stores.registry.erase(this.#pushKey(task, token(id)));
  }

  async #add(key: string, record: object, options?: PutOptions): Promise<void> {
    const store = this.services.stores.tasks;
    await store.create();
    await store.put(key, encode(record), options);
  }

  async *#between(filter: string, after: number, through = Number.POSITIVE_INFINITY): AsyncGenerator<StoredMessage> {
    while (after < through) {
      const entries = await this.services.stores.tasks.range(filter, after + 1, BATCH);
      yield* entries.filter(({ sequence }) => sequence <= through);
      after = entries.at(-1)?.sequence ?? through;
    }
  }

  #decode<T>(entry: StoredMessage | undefined): Promise<T[]> {
    return decode(this.services.stores.tasks, [entry]);
  }

  // These two keys have one part more than a turn's, so that no gateway takes them for a task.
  get #summaryKey(): string {
    return `gateway.${this.#scope}.list.summary`;
  }

  #startedKey(message: string): string {
    return `gateway.${this.#scope}.started.${token(message)}`;
  }

  #turnKey(task: string): string {
    return `gateway.${this.#scope}.${token(task)}`;
  }

  #pushKey(task: string, last: string): string {
    return `push.${this.#scope}.${token(task)}.${last}`;
  }
}

function taskIn({ subject }: StoredMessage): string {
  return textOf(subject.slice(subject.lastIndexOf(".") + 1));
}

function encode(record: object): Uint8Array {
  return Buffer.from(JSON.stringify({ v: FORMAT, ...record }));
}

async function decode<T>(store: StreamStore, entries: (StoredMessage | undefined)[]): Promise<T[]> {
  const records: T[] = [];
  for (const entry of entries) {
    const bytes = entry && (await store.load(entry));
    if (!bytes) continue;
    const { v, ...record } = JSON.parse(Buffer.from(bytes).toString());
    checkFormat(v, "A gateway's record");
    records.push(record);
  }
  return records;
}
