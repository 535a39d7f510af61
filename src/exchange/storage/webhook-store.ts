// Stores the webhooks that still have updates to deliver, so that another process can take over from one that died.
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { Stores } from "./stores.js";
import type { StreamStore } from "./stream-store.js";

/** A request to post a task's updates. */
export interface WebhookRegistration {
  task: string;
  id: string;
  url: string;
  /** The HTTP headers to send. They may hold secrets. */
  headers: Record<string, string>;
  /** The name of the form of its bodies, and what that form needs. */
  format: string;
  detail?: unknown;
}

/** An unfinished webhook, who delivers it, and the index of the first update that may not have arrived. */
export interface PendingWebhook {
  /** The key is part of the stored format. */
  hook: WebhookRegistration;
  owner: { peer: string; run: string };
  next: number;
}

const DAY = 86_400_000;

/** The unfinished webhooks of a namespace. One is deleted, with its secrets, when its last update has been posted. */
export class WebhookStore {
  readonly #store: StreamStore;
  readonly #ttl: number;

  constructor({ stores, transport }: { stores: Pick<Stores, "registry">; transport: Pick<Transport, "limits"> }) {
    this.#store = stores.registry;
    this.#ttl = transport.limits.taskRetention + DAY;
  }

  keyOf({ task, id }: Pick<WebhookRegistration, "task" | "id">): string {
    return `hook.${token(task)}.${token(id)}`;
  }

  /** The keys of all webhooks, or of one task's. */
  async keys(task?: string): Promise<string[]> {
    const found = new Set<string>();
    for await (const keys of this.#store.pages.keys(`hook.${task === undefined ? "*" : token(task)}.*`)) {
      for (const key of keys) found.add(key);
    }
    return [...found];
  }

  /** The sequence number of the webhook that was written last, or 0 if there is none. */
  async newest(): Promise<number> {
    return (await this.#store.last("hook.*.*"))?.sequence ?? 0;
  }

  async read(key: string): Promise<(PendingWebhook & { sequence: number }) | undefined> {
    const entry = await this.#store.last(key);
    if (!entry) return undefined;
    const { v, ...pending } = JSON.parse(Buffer.from(entry.data).toString());
    checkFormat(v, "The record of a webhook");
    return { ...pending, sequence: entry.sequence };
  }

  /** Replaces the record with this sequence number (0 for none). Gives nothing if that is no longer there. */
  async write({ hook, owner, next }: PendingWebhook, expected: number): Promise<number | undefined> {
    const bytes = Buffer.from(JSON.stringify({ v: FORMAT, hook, owner, next }));
    const position = await this.#store.put(this.keyOf(hook), bytes, { expected, ttl: this.#ttl });
    return typeof position === "string" ? undefined : position.sequence;
  }

  async finish(sequence: number): Promise<void> {
    // In a store that has gone back in time, the number may be that of some agent's state by now.
    const entry = await this.#store.at(sequence);
    if (entry?.subject.startsWith(`${this.#store.settings.root}.hook.`)) await this.#store.remove(entry);
  }

  remove(key: string): Promise<void> {
    return this.#store.erase(key);
  }
}
