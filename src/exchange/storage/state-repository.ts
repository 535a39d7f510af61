import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { quote } from "../../wire/errors.js";
import type { Outcome } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { Exchange } from "../exchange.js";
import { token } from "../nats/subjects.js";
import type { StoredPosition, StreamStore } from "./stream-store.js";

/** One `state` member as it is stored. */
export interface StoredCell {
  version: number;
  bytes: Uint8Array;
}

/** The answer to a named or durable call, and the sequence number of its letter if it had one. */
export interface Answered extends Outcome {
  letter?: number;
}

/** What an agent commits in one write, so that a call's effect and the fact that it ran can't come apart. */
export interface StateRecord {
  cells: Map<string, StoredCell>;
  /** By call id, until the caller has the answer or a receipt holds it. */
  answered: Map<string, Answered>;
  /** How often each durable letter has started, by its sequence number. */
  tries: Map<number, number>;
}

const NO_LIMIT = Number.POSITIVE_INFINITY;

/** An agent's stored state, and the receipts of its named calls. */
export class StateRepository {
  readonly #store: StreamStore;
  readonly #key: string;
  #placed: StoredPosition = { sequence: 0, parts: undefined };

  constructor(
    private readonly exchange: Exchange,
    private readonly id: string,
  ) {
    this.#store = exchange.stores.registry;
    this.#key = `state.${token(id)}`;
  }

  async read(): Promise<StateRecord> {
    for (let missed = 0; ; ) {
      const entry = await this.#store.last(this.#key);
      this.#placed = { sequence: entry?.sequence ?? 0, parts: entry?.parts };
      if (!entry) return { cells: new Map(), answered: new Map(), tries: new Map() };
      const bytes = await this.#store.load(entry);
      if (bytes) return this.#decode<StateRecord>(bytes, "state");
      // An earlier run that is still writing has replaced it meanwhile.
      if (missed === entry.sequence)
        throw new Error(`Parts of the stored state of agent ${quote(this.id)} are missing.`);
      missed = entry.sequence;
    }
  }

  /** Stores the book, unless another run has written since this one last read or wrote. */
  async write({ cells, answered, tries }: StateRecord): Promise<boolean> {
    const bytes = encodeValue({ v: FORMAT, cells, answered, tries }, "state", NO_LIMIT);
    const placed = await this.#store.put(this.#key, bytes, { expected: this.#placed.sequence });
    if (typeof placed === "string") return false;
    const { parts } = this.#placed;
    this.#placed = placed;
    if (parts) this.exchange.finishLater(this.#store.discard(parts).catch(() => {}));
    return true;
  }

  async receipt(call: string): Promise<Outcome | undefined> {
    const entry = await this.#store.last(this.#receiptKey(call));
    const bytes = entry && (await this.#store.load(entry));
    return bytes && this.#decode<Outcome>(bytes, "receipt");
  }

  async keepReceipt(call: string, { kind, body }: Outcome, ttl: number): Promise<void> {
    await this.#store.put(this.#receiptKey(call), encodeValue({ v: FORMAT, kind, body }, "receipt", NO_LIMIT), { ttl });
  }

  #receiptKey(call: string): string {
    return `receipt.${token(this.id)}.${token(call)}`;
  }

  #decode<T>(bytes: Uint8Array, what: string): T {
    const { v, ...stored } = decodeValue(bytes) as { v: unknown };
    checkFormat(v, `The stored ${what} of agent ${quote(this.id)}`);
    return stored as T;
  }
}
