// Stores what A2A gateways must remember, so that any gateway of a namespace can serve any request.
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { textOf, token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { StoredMessage } from "./stored-message.js";
import type { Stores } from "./stores.js";
import type { StreamStore } from "./stream-store.js";

/**
 * What gateways keep for one caller of one agent: the messages of each task, and its push settings. A task with no
 * messages here is not this caller's.
 */
export class GatewayStore<Turn extends object, Push extends object> {
  readonly #scope: string;

  constructor(
    private readonly services: { readonly stores: Stores; readonly transport: Pick<Transport, "limits"> },
    scope: string,
  ) {
    this.#scope = token(scope);
  }

  async tasks(): Promise<string[]> {
    const keys = await this.services.stores.tasks.keys(`gateway.${this.#scope}.*`);
    return [...keys.keys()].map((key) => textOf(key.slice(key.lastIndexOf(".") + 1)));
  }

  /** With `first`, it is stored only if the task has no other. */
  async addTurn(task: string, turn: Turn, first: boolean): Promise<void> {
    const store = this.services.stores.tasks;
    await store.create();
    await store.put(this.#turnKey(task), encode(turn), first ? { expected: 0 } : {});
  }

  async turns(task: string): Promise<Turn[]> {
    const store = this.services.stores.tasks;
    const turns: Turn[] = [];
    for (let from = 1; ; ) {
      const entries = await store.range(this.#turnKey(task), from, 64);
      if (entries.length === 0) return turns;
      turns.push(...(await decode<Turn>(store, entries)));
      from = (entries.at(-1) as StoredMessage).sequence + 1;
    }
  }

  async setPush(task: string, id: string, push: Push): Promise<void> {
    const { stores, transport } = this.services;
    await stores.registry.put(this.#pushKey(task, token(id)), encode(push), { ttl: transport.limits.taskRetention });
  }

  async pushes(task: string): Promise<Push[]> {
    const store = this.services.stores.registry;
    const keys = [...(await store.keys(this.#pushKey(task, "*"))).keys()].sort();
    return decode(store, await Promise.all(keys.map((key) => store.last(key))));
  }

  removePush(task: string, id: string): Promise<void> {
    return this.services.stores.registry.erase(this.#pushKey(task, token(id)));
  }

  #turnKey(task: string): string {
    return `gateway.${this.#scope}.${token(task)}`;
  }

  #pushKey(task: string, last: string): string {
    return `push.${this.#scope}.${token(task)}.${last}`;
  }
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
