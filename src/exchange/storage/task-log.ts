// Stores a task's updates, so that anyone can follow the task or read its history later.
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { type Subjects, token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { StoredMessage } from "./stored-message.js";
import type { Stores } from "./stores.js";
import type { StreamStore } from "./stream-store.js";

/** What a durable task has published up to the end of a page, so that its next run publishes none of it again. */
export interface DurableMarks {
  /**
   * How many progress and artifact updates each unfinished step has made. Those outside any step are under "". It is no
   * Map, since a client in Python copies it into its own pages, and would write a Map back as an object.
   */
  published: Record<string, number>;
  /** How many questions it has asked. */
  questions: number;
  /** The name and the update's index of the last reply, so that a repeat of it is known. */
  reply?: { key: string; index: number } | undefined;
  /** The span of the run that wrote the page. */
  span?: { traceId: string; spanId: string; traceFlags: number } | undefined;
}

/** One write to a task's log: whose task it is, the state it is now in, and one or more encoded updates. */
export interface TaskPage {
  agent: string;
  run: string;
  action: string;
  /** The trace context of the call that started the task. */
  trace?: Headers | undefined;
  state: string;
  /** The index of its first update, which can't be counted once earlier pages have expired. */
  first: number;
  updates: Uint8Array[];
  /** Only a durable task has it. Such a task does not fail when its run ends. */
  durable?: DurableMarks | undefined;
}

/** A page as it was read. */
export interface StoredPage extends TaskPage {
  sequence: number;
}

export interface TaskLogServices {
  readonly stores: Pick<Stores, "tasks">;
  readonly transport: Pick<Transport, "subscribe">;
  readonly subjects: Subjects;
}

const BATCH = 256;

/** The history of one task. Every write names the one before it, so that it has one order and one end. */
export class TaskLog {
  readonly #store: StreamStore;
  readonly #key: string;
  /** The page that `after` gave last, and the place after which it last found none. */
  #given: Pick<StoredMessage, "sequence" | "time"> | undefined;
  #nothingAfter: number | undefined;

  constructor(
    private readonly services: TaskLogServices,
    readonly id: string,
  ) {
    this.#store = services.stores.tasks;
    this.#key = `log.${token(id)}`;
  }

  /** Adds a page after the one with this sequence number (0 for none). Gives nothing if another got there first. */
  async append(given: TaskPage, after: number): Promise<number | undefined> {
    const { agent, run, action, trace, state, first, updates, durable } = given;
    await this.#store.create();
    const page = { v: FORMAT, agent, run, action, trace, state, first, updates, ...(durable && { durable }) };
    const bytes = encodeValue(page, "update", Number.POSITIVE_INFINITY);
    const position = await this.#store.put(this.#key, bytes, { expected: after });
    return typeof position === "string" ? undefined : position.sequence;
  }

  async last(): Promise<StoredPage | undefined> {
    const entry = await this.#store.last(this.#key);
    return entry && this.#page(entry);
  }

  /** Some of the pages after a sequence number. None means that there are none yet. */
  async after(sequence: number): Promise<StoredPage[]> {
    const pages: StoredPage[] = [];
    const entries = await this.#store.range(this.#key, sequence + 1, BATCH);
    for (const entry of entries.length > 0 ? entries : await this.#lastIfRewound(sequence)) {
      const page = await this.#page(entry);
      this.#given = { sequence: entry.sequence, time: entry.time };
      if (page) pages.push(page);
      if (page && entry.parts) break;
    }
    return pages;
  }

  /** Calls back when there may be a new page, until the function returned is called. */
  watch(changed: () => void): () => void {
    const { transport, subjects } = this.services;
    const subscription = transport.subscribe(subjects.task(this.id), changed);
    return () => subscription.unsubscribe();
  }

  /** In a store that has gone back in time, the last page may lie before the reader's place. It goes on from there. */
  async #lastIfRewound(sequence: number): Promise<StoredMessage[]> {
    // A reader finds nothing new after each page. Only one that finds nothing twice is worth another request.
    const isQuiet = this.#nothingAfter === sequence;
    this.#nothingAfter = sequence;
    const last = isQuiet ? await this.#store.last(this.#key) : undefined;
    if (!last || last.sequence > sequence) return [];
    const isAnother = this.#given?.sequence === sequence && this.#given.time !== last.time;
    return last.sequence < sequence || isAnother ? [last] : [];
  }

  async #page(entry: StoredMessage): Promise<StoredPage | undefined> {
    const bytes = await this.#store.load(entry);
    if (!bytes) return undefined;
    const { v, ...page } = decodeValue(bytes) as TaskPage & { v: unknown };
    checkFormat(v, `The record of task ${quote(this.id)}`);
    return { ...page, sequence: entry.sequence };
  }
}
