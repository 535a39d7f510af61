// Stores an agent's state, and receipts: the answers to named calls, kept so that a repeated call does not run again.
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { type LyceumError, quote } from "../../wire/errors.js";
import type { Outcome } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { token } from "../nats/subjects.js";
import { storeWentBack } from "./store-errors.js";
import type { Stores } from "./stores.js";
import type { StoredPosition, StreamStore } from "./stream-store.js";

/** One `state` member as it is stored. */
export interface StoredCell {
  version: number;
  bytes: Uint8Array;
}

/** The answer to a named or durable call. */
export interface Answered extends Outcome {
  /** The sequence number of its mailbox message, if it had one. The key is part of the stored format. */
  letter?: number;
}

/** What an agent commits in one write, so that a call's effect and the fact that it ran can't come apart. */
export interface StateRecord {
  /** The type of the agent that wrote it. Release 0.1 wrote none. */
  type?: string | undefined;
  cells: Map<string, StoredCell>;
  /** By call id, until the caller has the answer or a receipt holds it. */
  answered: Map<string, Answered>;
  /** How often each durable call has started, by the sequence number of its mailbox message. */
  tries: Map<number, number>;
}

const NO_LIMIT = Number.POSITIVE_INFINITY;

/** An agent's stored state, and the receipts of its named calls. */
export class StateRepository {
  readonly #store: StreamStore;
  readonly #key: string;
  /** Where the record was when this run last read or wrote it. A write succeeds only if it is still there. */
  #position: StoredPosition = { sequence: 0, parts: undefined };
  /** The sequence number of this run's last write, or 0. */
  #lastWrite = 0;

  constructor(
    private readonly services: { readonly stores: Pick<Stores, "registry">; finishLater(work: Promise<unknown>): void },
    private readonly id: string,
  ) {
    this.#store = services.stores.registry;
    this.#key = `state.${token(id)}`;
  }

  async read(): Promise<StateRecord> {
    for (let missed = 0; ; ) {
      const entry = await this.#store.last(this.#key);
      this.#position = { sequence: entry?.sequence ?? 0, parts: entry?.parts };
      if (!entry) return { cells: new Map(), answered: new Map(), tries: new Map() };
      const bytes = await this.#store.load(entry);
      if (bytes) return this.#decode<StateRecord>(bytes, "state");
      // An earlier run that is still writing has replaced it meanwhile.
      if (missed === entry.sequence)
        throw new Error(`Parts of the stored state of agent ${quote(this.id)} are missing.`);
      missed = entry.sequence;
    }
  }

  /** Stores the record, unless another run has written since this one last read or wrote. */
  async write({ type, cells, answered, tries }: StateRecord): Promise<boolean> {
    const bytes = encodeValue({ v: FORMAT, type, cells, answered, tries }, "state", NO_LIMIT);
    const position = await this.#store.put(this.#key, bytes, { expected: this.#position.sequence });
    if (typeof position === "string") {
      const loss = await this.findLoss();
      if (loss) throw loss;
      return false;
    }
    this.#lastWrite = position.sequence;
    const { parts } = this.#position;
    this.#position = position;
    if (parts) this.services.finishLater(this.#store.discard(parts).catch(() => {}));
    return true;
  }

  /** Gives an error if the store no longer has this run's last write, nor a later one. */
  async findLoss(): Promise<LyceumError | undefined> {
    const written = this.#lastWrite;
    const isLost = written > 0 && ((await this.#store.last(this.#key))?.sequence ?? 0) < written;
    return isLost ? storeWentBack(this.id, "state") : undefined;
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
