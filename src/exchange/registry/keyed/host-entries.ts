// What the registry knows of a keyed type: that it has been served, and by which hosts.
import { FORMAT } from "../../../wire/envelope.js";
import { readJsonObject } from "../../../wire/json.js";
import { textOf } from "../../nats/subjects.js";
import type { StreamStore } from "../../storage/stream-store.js";
import type { Owner } from "../agent-record.js";
import { servedKey } from "./keyed-names.js";

/** The types that have ever been served. */
export async function servedTypes(store: StreamStore): Promise<string[]> {
  return [...(await store.keys("keyed.*")).keys()].map((key) => textOf(key.slice("keyed.".length)));
}

/** The hosts of one type. Each is an `Owner` whose `run` names one call of `serve`, so presence can be asked about it. */
export class HostEntries {
  readonly #root: string;

  constructor(
    private readonly store: StreamStore,
    type: string,
  ) {
    this.#root = servedKey(type);
  }

  async add(host: Owner): Promise<void> {
    await Promise.all([
      this.store.put(this.#root, Buffer.from(JSON.stringify({ v: FORMAT }))),
      this.store.put(`${this.#root}.host.${host.run}`, Buffer.from(JSON.stringify({ v: FORMAT, ...host }))),
    ]);
  }

  /** Removes a host with its list of active keys. */
  async remove({ run }: Owner): Promise<void> {
    await this.store.purge(`${this.#root}.active.${run}.*`);
    await this.store.erase(`${this.#root}.host.${run}`);
  }

  /** Sorted by `run`. Dead hosts are among them until another has taken over their keys. Those `known` are not read. */
  async list(known: readonly Owner[] = []): Promise<Owner[]> {
    const read = async (key: string) => {
      const host = known.find(({ run }) => key.endsWith(`.${run}`));
      if (host) return [host];
      const entry = await this.store.last(key);
      return entry ? [readJsonObject(entry.data) as unknown as Owner] : [];
    };
    const keys = [...(await this.store.keys(`${this.#root}.host.*`)).keys()].sort();
    return (await Promise.all(keys.map(read))).flat();
  }
}
