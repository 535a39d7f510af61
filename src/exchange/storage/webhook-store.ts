import { checkFormat, FORMAT } from "../../wire/envelope.js";
import type { Exchange } from "../exchange.js";
import { token } from "../nats/subjects.js";
import type { Owner } from "../registry/agent-record.js";
import type { StreamStore } from "./stream-store.js";

/** A request to post a task's updates. */
export interface WebhookRegistration {
  task: string;
  id: string;
  url: string;
  /** They hold the secrets. */
  headers: Record<string, string>;
  /** The name of the form of its bodies, and what that form needs. */
  format: string;
  detail?: unknown;
}

/** A hook that is not finished: who posts it, and the index of the first update that may not have arrived. */
export interface Posting {
  hook: WebhookRegistration;
  owner: Pick<Owner, "peer" | "run">;
  next: number;
}

const DAY = 86_400_000;

/** The unfinished hooks of a namespace. One is deleted, with its secrets, when its last update has been posted. */
export class WebhookStore {
  readonly #store: StreamStore;
  readonly #ttl: number;

  constructor({ stores, transport }: Exchange) {
    this.#store = stores.registry;
    this.#ttl = transport.limits.taskRetention + DAY;
  }

  keyOf({ task, id }: Pick<WebhookRegistration, "task" | "id">): string {
    return `hook.${token(task)}.${token(id)}`;
  }

  /** The keys of all hooks, or of one task's. */
  async keys(task?: string): Promise<string[]> {
    return [...(await this.#store.keys(`hook.${task === undefined ? "*" : token(task)}.*`)).keys()];
  }

  async read(key: string): Promise<(Posting & { sequence: number }) | undefined> {
    const entry = await this.#store.last(key);
    if (!entry) return undefined;
    const { v, ...posting } = JSON.parse(Buffer.from(entry.data).toString());
    checkFormat(v, "The record of a webhook");
    return { ...posting, sequence: entry.sequence };
  }

  /** Replaces the record with this sequence number (0 for none). Gives nothing if that is no longer there. */
  async write({ hook, owner, next }: Posting, expected: number): Promise<number | undefined> {
    const bytes = Buffer.from(JSON.stringify({ v: FORMAT, hook, owner, next }));
    const placed = await this.#store.put(this.keyOf(hook), bytes, { expected, ttl: this.#ttl });
    return typeof placed === "string" ? undefined : placed.sequence;
  }

  async finish(sequence: number): Promise<void> {
    await this.#store.delete(sequence);
  }

  remove(key: string): Promise<void> {
    return this.#store.erase(key);
  }
}
