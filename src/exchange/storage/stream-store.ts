// Reads and writes one JetStream stream by key. Everything that Lyceum stores goes through this class.
import { PubHeaders } from "@nats-io/jetstream";
import type { Headers } from "../../wire/envelope.js";
import type { LyceumError } from "../../wire/errors.js";
import { ApiCode, apiCode, fullStorage, type JetStream, nothingIfNoStream, refusal } from "../nats/jetstream.js";
import { NoResponder } from "../nats/jetstream-requests.js";
import { randomName } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { LeaderReader } from "./leader-reader.js";
import { PageReader } from "./page-reader.js";
import { PartStore, type Parts } from "./parts.js";
import { ServerClock } from "./server-clock.js";
import { streamMissing } from "./store-errors.js";
import type { StoredMessage } from "./stored-message.js";
import { Reserve } from "./upkeep/reserve.js";
import { type ReplacementWatcher, StreamKeeper } from "./upkeep/stream-keeper.js";
import type { StoreSettings } from "./upkeep/stream-settings.js";
import { WAITING_SHARES, WriteQuota } from "./upkeep/write-quota.js";

/** Where a message was stored. */
export type StoredPosition = Pick<StoredMessage, "sequence" | "parts">;

/** What tells a message from a later one with its number, in a store that has gone back in time since it was read. */
export type Sighting = Pick<StoredMessage, "time" | "readAt">;

type PutResult = StoredPosition | "conflict" | "full";

export interface PutOptions {
  /** Store it only if the key's last message has this sequence number; 0 means none. */
  expected?: number;
  /** The server stores one message with this id, however often it is sent within the duplicate window. */
  id?: string;
  /** Milliseconds until it expires. */
  ttl?: number;
  headers?: Headers;
  /** The bytes to send on a repeat, when the reader must know that there may be two copies. */
  again?: () => Uint8Array;
  /** A repeat waits for this, so that it does not overtake an earlier message that must be repeated too. */
  behind?: Promise<unknown>;
  /** Asked before a repeat. It throws if the message must not be stored any more. */
  confirm?: () => Promise<void>;
  /** Its reader is running, so it may take room that is refused to messages that would only wait. */
  hasReader?: boolean;
}

/** Marks a conditional write with a random name, so that a repeat can recognise its own earlier try. */
const WRITE_HEADER = "Lyceum-Write";
/** A message that was read longer ago than this is looked at again before its number is deleted. */
const SIGHTING_HOLDS = 1000;

/** One stream as a store of messages of any size under keys. Every read sees every acknowledged write. */
export class StreamStore {
  readonly clock: ServerClock;
  /** For going through keys that may be many. */
  readonly pages: PageReader;
  readonly #reader: LeaderReader;
  readonly #parts: PartStore;
  readonly #keeper: StreamKeeper;
  readonly #reserve: Reserve | undefined;
  readonly #quotas: { waiting: WriteQuota; read: WriteQuota } | undefined;

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    readonly settings: StoreSettings,
  ) {
    const { name, whenShort } = settings;
    this.pages = new PageReader(jetStream, settings);
    this.#reader = new LeaderReader(transport, jetStream, name);
    this.clock = new ServerClock(jetStream, settings.name);
    this.#parts = new PartStore(transport, jetStream, settings);
    if (whenShort === "keeps-reserve") this.#reserve = new Reserve(transport, jetStream, settings);
    if (whenShort === "leaves-room") {
      this.#quotas = {
        waiting: new WriteQuota(jetStream, name, WAITING_SHARES),
        read: new WriteQuota(jetStream, name, { ofStore: 3 / 4, ofStream: 1 }),
      };
    }
    this.#keeper = new StreamKeeper(transport, jetStream, settings, this.#reserve);
  }

  /** Makes the stream if it is missing, and mends its settings. Reads need no such call: they find nothing. */
  create(): Promise<void> {
    return this.#keeper.ensure();
  }

  /** From `create` on, tells the watcher when the stream may have been replaced. */
  watchReplacement(watcher: ReplacementWatcher): void {
    this.#keeper.watch(watcher);
  }

  unwatchReplacement(watcher: ReplacementWatcher): void {
    this.#keeper.unwatch(watcher);
  }

  /**
   * Stores a message, or gives `"conflict"` if `expected` did not hold, or `"full"` if the key is at its bound. It throws
   * `OVERLOADED` if there is no room.
   */
  async put(key: string, data: Uint8Array, options: PutOptions = {}): Promise<PutResult> {
    this.#keeper.refresh();
    const admission = this.#quotas?.[options.hasReader ? "read" : "waiting"].admit(data.length);
    if (admission) await admission;
    const startedAt = performance.now();
    try {
      return await this.#putOnce(key, data, options);
    } catch (error) {
      await this.#overcome(error as LyceumError, key, options, startedAt);
      await options.behind;
      await options.confirm?.();
      return this.#putOnce(key, data, options);
    }
  }

  /** Whether a stream that keeps a reserve is about to run out of room. */
  async isNearlyFull(): Promise<boolean> {
    return (await this.#reserve?.isNearlyFull()) ?? false;
  }

  last(key: string): Promise<StoredMessage | undefined> {
    return this.#reader.get({ last_by_subj: this.#subject(key) });
  }

  at(sequence: number): Promise<StoredMessage | undefined> {
    return this.#reader.get({ seq: sequence });
  }

  /** The first message of a key that was stored after a time, in epoch milliseconds of the server's clock. */
  firstAfter(key: string, time: number): Promise<StoredMessage | undefined> {
    return this.#reader.get({ start_time: new Date(time + 1).toISOString(), next_by_subj: this.#subject(key) });
  }

  /** Up to `count` messages of a key, from a sequence number on. Fewer than that does not mean that no more follow. */
  range(key: string, from: number, count: number): Promise<StoredMessage[]> {
    return this.#reader.range(this.#subject(key), from, count);
  }

  /** The bytes of a message, or nothing if its parts have been removed since it was read. */
  async load(entry: StoredMessage): Promise<Uint8Array | undefined> {
    return entry.parts ? this.#parts.read(entry.parts) : entry.data;
  }

  /**
   * Deletes a message but not its parts. Of two callers, only one gets true. A try whose answer was lost counts as a
   * success, which is right only if nobody else could have deleted the message. So `confirm` is called before each
   * repeat and before such a try is counted, and must throw if somebody could have.
   */
  async delete(sequence: number, confirm?: () => Promise<void>, seen?: Partial<Sighting>): Promise<boolean> {
    const { name } = this.settings;
    let unsure = false;
    const deleted = await this.jetStream.run(
      async ({ requests, again }) => {
        unsure = again;
        const trustedFrom = Math.max(performance.now() - SIGHTING_HOLDS, this.jetStream.droppedAt);
        if (seen?.readAt !== undefined && (again || seen.readAt < trustedFrom)) {
          const found = await requests.api<{ message: { time: string } }>(`STREAM.MSG.GET.${name}`, { seq: sequence });
          if (Date.parse(found.message.time) !== seen.time) return false;
        }
        return requests.delete(name, sequence);
      },
      (error) => {
        if (error.code === ApiCode.noMessage) return false;
        const gone = error.code === ApiCode.deleteFailed && /not found|no message|deleted|EOF/i.test(error.message);
        if (gone || error.code === ApiCode.sequenceNotFound || error.code === ApiCode.streamNotFound) return false;
        throw refusal(error);
      },
      confirm,
    );
    if (!deleted && unsure) await confirm?.();
    return deleted || unsure;
  }

  /** Deletes a message with its parts. */
  async remove(message: StoredPosition & Partial<Sighting>, confirm?: () => Promise<void>): Promise<boolean> {
    const deleted = await this.delete(message.sequence, confirm, message);
    if (deleted) await this.discard(message.parts);
    return deleted;
  }

  async discard(parts: Parts | undefined): Promise<void> {
    if (parts) await this.purge(`${parts.key}.*`);
  }

  /** Deletes the one message of a key for good, unless it was stored at or after a sequence number. */
  async erase(key: string, before = Number.POSITIVE_INFINITY): Promise<void> {
    // The key may be written again between the read and the delete.
    for (let entry = await this.last(key); entry && entry.sequence < before; entry = await this.last(key)) {
      await this.delete(entry.sequence, undefined, entry);
    }
  }

  /**
   * Deletes the messages whose keys match, or only those before a sequence number. A server that is killed may bring
   * purged messages back, so this is only for messages whose return does no harm.
   */
  async purge(filter: string, before?: number): Promise<void> {
    await this.jetStream.run(
      ({ manager }) =>
        manager.streams.purge(this.settings.name, { filter: this.#subject(filter), ...(before && { seq: before }) }),
      nothingIfNoStream,
    );
  }

  /** The keys that match, each with its number of messages. The server answers from its index. */
  async keys(filter: string): Promise<Map<string, number>> {
    const { name, root } = this.settings;
    const subjects = await this.jetStream.run(
      async ({ manager }) =>
        (await manager.streams.info(name, { subjects_filter: this.#subject(filter) })).state.subjects,
      nothingIfNoStream,
    );
    return new Map(Object.entries(subjects ?? {}).map(([subject, count]) => [subject.slice(root.length + 1), count]));
  }

  /** A number below which every message stored so far lies. */
  async nextSequence(): Promise<number> {
    return (await this.jetStream.run(({ requests }) => requests.streamInfo(this.settings.name))).state.last_seq + 1;
  }

  /** Removes the cause of a failed write, so that it can be made once more. If that can't be done, it throws. */
  async #overcome(error: LyceumError, key: string, { ttl }: PutOptions, startedAt: number): Promise<void> {
    if (apiCode(error.cause) === ApiCode.streamNotFound) {
      if (!this.#keeper.isKeeping) throw streamMissing(this.settings.name);
      this.#keeper.outdate(startedAt);
      return this.#keeper.ensure();
    }
    const full = fullStorage(error.cause);
    if (!full || !this.#reserve?.isFor(key, ttl, full)) throw error;
    await this.#reserve.release();
  }

  async #putOnce(key: string, data: Uint8Array, options: PutOptions): Promise<PutResult> {
    const parts = data.length > this.transport.partSize ? await this.#parts.write(key, data, options.ttl) : undefined;
    const sequence = await this.#publish(key, data, parts, options).catch(async (error) => {
      // After any other failure the message may be stored, and then needs its parts.
      if (fullStorage(error.cause)) await this.discard(parts);
      throw error;
    });
    if (typeof sequence === "number") return { sequence, parts };
    await this.discard(parts);
    return sequence;
  }

  #publish(key: string, data: Uint8Array, parts: Parts | undefined, options: PutOptions) {
    const { name } = this.settings;
    const write = options.expected === undefined ? undefined : randomName();
    const { failedTries } = this.jetStream;
    return this.jetStream.run<number | "conflict" | "full">(
      async ({ requests, manager, again }) => {
        if (!again && options.behind && this.jetStream.failedTries > failedTries) {
          throw new Error("an earlier message may have to be sent again first");
        }
        const headers = this.transport.headers(options.headers ?? {});
        if (parts) this.#parts.mark(headers, parts);
        if (write) headers.set(WRITE_HEADER, write);
        if (write) headers.set(PubHeaders.ExpectedLastSubjectSequenceHdr, String(options.expected));
        if (options.id) headers.set(PubHeaders.MsgIdHdr, options.id);
        if (options.ttl !== undefined) headers.set(PubHeaders.MessageTTL, `${Math.ceil(options.ttl / 1000)}s`);
        const bytes = parts ? undefined : again && options.again ? options.again() : data;
        try {
          return await requests.publish(this.#subject(key), bytes, headers);
        } catch (error) {
          if (error instanceof NoResponder) await requests.requireStream(name);
          if (!again || !write || !(apiCode(error) === ApiCode.wrongSequence || fullStorage(error))) throw error;
          // What is in the way may be this very write, stored by a try whose answer was lost.
          const last = await manager.streams.getMessage(name, { last_by_subj: this.#subject(key) });
          if (last?.header.get(WRITE_HEADER) === write) return last.seq;
          throw error;
        }
      },
      (error) => {
        if (error.code === ApiCode.wrongSequence) return "conflict";
        if (error.code === ApiCode.storeFailed && /messages per subject/.test(error.message)) return "full";
        throw refusal(error);
      },
      async () => {
        await options.behind;
        await options.confirm?.();
      },
    );
  }

  #subject(key: string): string {
    return `${this.settings.root}.${key}`;
  }
}
