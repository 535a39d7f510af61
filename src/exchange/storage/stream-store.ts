// Reads and writes one JetStream stream by key. Everything that Lyceum stores goes through this class.
import { type JetStreamApiError, type MsgRequest, PubHeaders, type StreamConfig } from "@nats-io/jetstream";
import { inCleanContext } from "../../async/clean-context.js";
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { ApiCode, type Attempt, apiCode, type JetStream, refusal } from "../nats/jetstream.js";
import { randomName } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { readBatch } from "./batch-read.js";
import { PageReader } from "./page-reader.js";
import { PartStore, type Parts } from "./parts.js";
import { type StoredMessage, toStoredMessage } from "./stored-message.js";

/** Where a message was stored. */
export type StoredPosition = Pick<StoredMessage, "sequence" | "parts">;

export interface PutOptions {
  /** Store it only if the key's last message has this sequence number; 0 means none. */
  expected?: number;
  /** The server stores one message with this id, however often it is sent within two minutes. */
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
}

/** The settings of a stream. Those in `chosen` were asked for, so they also change a stream that exists. */
export interface StoreSettings {
  name: string;
  /** The subject above the keys. */
  root: string;
  config: Partial<StreamConfig>;
  chosen: Partial<StreamConfig>;
}

/** Marks a conditional write with a random name, so that a repeat can recognise its own earlier try. */
const WRITE_HEADER = "Lyceum-Write";
const BATCH_BYTES = 4 * 1024 * 1024;

/** One stream as a store of messages of any size under keys. Every read sees every acknowledged write. */
export class StreamStore {
  /** For going through keys that may be many. */
  readonly pages: PageReader;
  readonly #parts: PartStore;
  #created: Promise<void> | undefined;
  /** Assumed until the stream is known to have one replica, since reads of a replicated one need more care. */
  #replicated = true;

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    readonly settings: StoreSettings,
  ) {
    this.pages = new PageReader(jetStream, settings);
    this.#parts = new PartStore(transport, jetStream, settings);
  }

  /** Makes the stream if it is missing. Reads need no such call: they find nothing. */
  create(): Promise<void> {
    // The promise is kept for good, and would keep the call that made it.
    this.#created ??= inCleanContext(() => this.jetStream.run((attempt) => this.#create(attempt)));
    this.#created.catch(() => {
      this.#created = undefined;
    });
    return this.#created;
  }

  /** Stores a message, or gives `"conflict"` if `expected` did not hold, or `"full"` if the key is at its bound. */
  async put(key: string, data: Uint8Array, options: PutOptions = {}): Promise<StoredPosition | "conflict" | "full"> {
    const parts = data.length > this.transport.partSize ? await this.#parts.write(key, data, options.ttl) : undefined;
    const write = options.expected === undefined ? undefined : randomName();
    const { failedTries } = this.jetStream;
    const sequence = await this.jetStream.run<number | "conflict" | "full">(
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
          if (!again || apiCode(error) !== ApiCode.wrongSequence) throw error;
          // The conflicting message may be this very write, stored by a try whose answer was lost.
          const last = await manager.streams.getMessage(this.settings.name, { last_by_subj: this.#subject(key) });
          return last && last.header.get(WRITE_HEADER) === write ? last.seq : "conflict";
        }
      },
      (error) => {
        if (error.code === ApiCode.wrongSequence) return "conflict";
        if (error.code === ApiCode.storeFailed && /maximum messages/.test(error.message)) return "full";
        throw refusal(error);
      },
      async () => {
        await options.behind;
        await options.confirm?.();
      },
    );
    if (typeof sequence === "number") return { sequence, parts };
    await this.discard(parts);
    return sequence;
  }

  last(key: string): Promise<StoredMessage | undefined> {
    return this.#get({ last_by_subj: this.#subject(key) });
  }

  at(sequence: number): Promise<StoredMessage | undefined> {
    return this.#get({ seq: sequence });
  }

  /** Up to `count` messages of a key, from a sequence number on. Fewer than that does not mean that no more follow. */
  async range(key: string, from: number, count: number): Promise<StoredMessage[]> {
    const query = (seq: number) => ({ seq, next_by_subj: this.#subject(key) });
    const batch = { ...query(from), batch: count, max_bytes: BATCH_BYTES };
    const readAll = () => readBatch(this.transport, this.settings.name, batch);
    if (count > 1 && !this.#replicated) return this.jetStream.run(readAll);
    // Any replica may answer a batch read, and it may be behind. So its answer only serves to guess the sequence
    // numbers, which are then read from the leader all at once.
    const guessing = count > 1 ? this.jetStream.run(() => readAll().catch(() => [])) : [];
    const [first, guesses] = await Promise.all([this.#get(query(from)), guessing]);
    if (!first) return [];
    const starts = guesses.slice(0, -1).map(({ sequence }) => sequence + 1);
    const entries = [first];
    let next = first.sequence + 1;
    for (const [index, entry] of (await Promise.all(starts.map((seq) => this.#get(query(seq))))).entries()) {
      if (!entry || (starts[index] as number) > next) break;
      if (entry.sequence < next) continue;
      entries.push(entry);
      next = entry.sequence + 1;
    }
    return entries;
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
  async delete(sequence: number, confirm?: () => Promise<void>): Promise<boolean> {
    let unsure = false;
    const deleted = await this.jetStream.run(
      ({ requests, again }) => {
        unsure = again;
        return requests.delete(this.settings.name, sequence);
      },
      (error) => {
        const gone = error.code === ApiCode.deleteFailed && /not found|no message|deleted|EOF/i.test(error.message);
        return gone || error.code === ApiCode.sequenceNotFound ? false : orNothing(error, false);
      },
      confirm,
    );
    if (!deleted && unsure) await confirm?.();
    return deleted || unsure;
  }

  /** Deletes a message with its parts. */
  async remove({ sequence, parts }: StoredPosition, confirm?: () => Promise<void>): Promise<boolean> {
    const deleted = await this.delete(sequence, confirm);
    if (deleted) await this.discard(parts);
    return deleted;
  }

  async discard(parts: Parts | undefined): Promise<void> {
    if (parts) await this.purge(`${parts.key}.*`);
  }

  /** Deletes the one message of a key for good, unless it was stored at or after a sequence number. */
  async erase(key: string, before = Number.POSITIVE_INFINITY): Promise<void> {
    // The key may be written again between the read and the delete.
    for (let entry = await this.last(key); entry && entry.sequence < before; entry = await this.last(key)) {
      await this.delete(entry.sequence);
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
      (error) => orNothing(error, undefined),
    );
  }

  /** The keys that match, each with its number of messages. The server answers from its index. */
  async keys(filter: string): Promise<Map<string, number>> {
    const { name, root } = this.settings;
    const subjects = await this.jetStream.run(
      async ({ manager }) =>
        (await manager.streams.info(name, { subjects_filter: this.#subject(filter) })).state.subjects,
      (error) => orNothing(error, undefined),
    );
    return new Map(Object.entries(subjects ?? {}).map(([subject, count]) => [subject.slice(root.length + 1), count]));
  }

  /** A number below which every message stored so far lies. */
  async nextSequence(): Promise<number> {
    return (await this.jetStream.run(({ manager }) => manager.streams.info(this.settings.name))).state.last_seq + 1;
  }

  async #get(query: MsgRequest | { seq: number; next_by_subj: string }): Promise<StoredMessage | undefined> {
    const stored = await this.jetStream.run(
      ({ manager }) => manager.streams.getMessage(this.settings.name, query),
      (error) => orNothing(error, null),
    );
    return stored ? toStoredMessage(stored) : undefined;
  }

  async #create({ manager }: Attempt): Promise<void> {
    const { name, root, config, chosen } = this.settings;
    const metadata = { "lyceum.format": String(FORMAT) };
    const wanted = { name, subjects: [`${root}.>`], allow_direct: true, metadata, ...config, ...chosen };
    let { config: found } = await manager.streams.info(name).catch(async (error) => {
      if (apiCode(error) !== ApiCode.streamNotFound) throw error;
      return manager.streams.add(wanted).catch((refused) => {
        if (apiCode(refused) === ApiCode.streamExists) return manager.streams.info(name);
        // A cluster says this while it forms, but also for ever if it is too small.
        if (/peers|replicas/.test(refused.message) && !this.transport.connection.info?.cluster)
          throw tooFewNodes(refused);
        throw refused;
      });
    });
    checkFormat(Number(found.metadata?.["lyceum.format"]) || undefined, `The stream ${name}`);
    if (Object.entries(chosen).some(([key, value]) => found[key as keyof StreamConfig] !== value)) {
      ({ config: found } = await manager.streams.update(name, chosen));
    }
    this.#replicated = found.num_replicas > 1;
  }

  #subject(key: string): string {
    return `${this.settings.root}.${key}`;
  }
}

function tooFewNodes(cause: unknown): LyceumError {
  const message = "The server is not part of a cluster, so it can't keep replicas. Leave out `replicas`.";
  return new LyceumError("UNAVAILABLE", message, { cause });
}

function orNothing<T>(error: JetStreamApiError, nothing: T): T {
  if (error.code === ApiCode.streamNotFound) return nothing;
  throw refusal(error);
}
