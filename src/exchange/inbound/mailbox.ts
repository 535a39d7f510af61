// An agent's own mailbox: reading its messages, taking each at most once, and storing calls for a later run.
import { BoundedSet } from "../../async/bounded-set.js";
import { Kind, NO_BODY } from "../../wire/envelope.js";
import { hasCode, messageOf } from "../../wire/errors.js";
import {
  encodeMailboxMessage,
  type MailboxMessage,
  readMailboxMessage,
  storedTerms,
} from "../../wire/mailbox-message.js";
import { failed } from "../../wire/outcome.js";
import { peerIn, randomName } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { lost, mailboxFull, notOnline } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";
import { isParked, park } from "../registry/parked-calls.js";
import { mailboxKey } from "../storage/keys.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { Stores } from "../storage/stores.js";
import type { StreamStore } from "../storage/stream-store.js";
import { IncomingCall, type Mailed } from "./incoming-call.js";
import { RewindDetector } from "./rewind-detector.js";

/** A call that came from the mailbox. */
export type Mail = IncomingCall & { mailed: Mailed };

export interface MailboxServices {
  readonly stores: Stores;
  readonly transport: Pick<Transport, "partSize">;
}

/** The run that reads the mailbox. */
export interface MailboxOwner {
  readonly record: Pick<AgentRecord, "id" | "mailbox">;
  /** How often the run has lost its connection. */
  readonly disconnects: number;
  /** Throws ID_TAKEN if another run has the id now, and UNAVAILABLE if the store has lost its record. */
  confirmOwnership(): Promise<void>;
  /** The channel on which to answer the caller at this address. */
  channelTo(from: string): { attach(call: IncomingCall): void };
}

/**
 * A direct call that this run stored only after a disconnect. Its caller may have given up the channel meanwhile and
 * stored later calls, which then lie ahead of it in the mailbox.
 */
interface LateMessage {
  peer: string;
  number: number;
  sequence: number;
}

/** How many taken messages are remembered, to recognise the second copy of one that its sender had to repeat. */
const TAKEN_REMEMBERED = 10_000;
/** The most messages that are being stored at one time. */
const BATCH = 200;

export class Mailbox {
  readonly rewinds: RewindDetector;
  readonly #store: StreamStore;
  readonly #key: string;
  /** The latest calls taken, as `peer-number`. Both sets are made on first use, to keep an idle agent small. */
  #taken: BoundedSet<string> | undefined;
  #lateMessages: Set<LateMessage> | undefined;
  /** Resolves when every `handOver` so far has ended. It never rejects. */
  #handingOver: Promise<unknown> | undefined;

  constructor(
    private readonly services: MailboxServices,
    private readonly owner: MailboxOwner,
  ) {
    this.#store = services.stores.mail;
    this.#key = mailboxKey(owner.record.id, owner.record.mailbox);
    this.rewinds = new RewindDetector(this.#store, this.#key);
  }

  /** The sequence number of the newest message, or 0. It waits for those that this run is storing. */
  async lastSequence(): Promise<number> {
    await this.#handingOver;
    return (await this.#store.last(this.#key))?.sequence ?? 0;
  }

  async holds(sequence: number): Promise<boolean> {
    return (await this.#store.at(sequence)) !== undefined;
  }

  /** Reads on from a sequence number, taking nothing. `through` is how far it got, and is missing at the end. */
  async read(from: number, upTo: number, count: number): Promise<{ mail: Mail[]; through?: number }> {
    for (const each of this.#lateMessages ?? []) if (each.sequence < from) this.#lateMessages?.delete(each);
    const found = await this.#store.range(this.#key, from, Math.min(count, upTo - from + 1));
    // The store may have gone back during the read, and the reader must first find out where to go on.
    if (this.rewinds.isSuspected) return { mail: [], through: from - 1 };
    const entries = found.filter(({ sequence }) => sequence <= upTo);
    const mail: Mail[] = [];
    let through: number | undefined;
    for (const entry of entries) {
      // One large message at a time bounds the memory.
      if (entry.parts && through !== undefined) break;
      through = entry.sequence;
      this.rewinds.noteRead(entry);
      const call = await this.#readCall(entry);
      if (call) mail.push(call);
    }
    for (const [index, call] of this.#lateMessages ? mail.entries() : []) {
      const overtaken = await this.#earlierCallsBehind(call, count);
      if (overtaken.length === 0) continue;
      // Stop short of this call. The next read begins with it, and gives the calls that it overtook first.
      return { mail: index > 0 ? mail.slice(0, index) : overtaken, through: call.mailed.sequence - 1 };
    }
    return { mail, through };
  }

  /** Tells the caller that this run has its call. That comes first, so that no message vanishes unexplained. */
  announce(call: Mail): void {
    if (call.terms.oneWay) return;
    this.owner.channelTo(call.from as string).attach(call);
    call.replier?.send(Kind.taken, call.number, NO_BODY);
  }

  /** Deletes a plain message before it runs, so that it runs at most once. False if it must not run. */
  async take(call: Mail): Promise<boolean> {
    const name = `${call.peer}-${call.number}`;
    this.#taken ??= new BoundedSet(TAKEN_REMEMBERED);
    if (this.#taken.has(name)) {
      await this.remove(call);
      return false;
    }
    this.#taken.add(name);
    this.announce(call);
    try {
      if (await this.#store.remove(call.mailed, () => this.owner.confirmOwnership())) return true;
    } catch (error) {
      this.#taken.delete(name);
      call.detach();
      throw error;
    }
    // Its caller withdrew it and ignores this, or an earlier run took it at the last moment.
    call.answer(failed(lost(this.owner.record.id, call.action)));
    return false;
  }

  remove(call: Mail): Promise<boolean> {
    return this.#store.remove(call.mailed);
  }

  /** Sets a message aside, where `lyceum parked` finds it. */
  async park(call: Mail, reason: string): Promise<void> {
    await park(this.services, this.owner.record.id, {
      id: call.id,
      reason,
      letter: encodeCall(call),
      headers: call.headers,
    });
    await this.remove(call);
  }

  isParked(call: Mail): Promise<boolean> {
    return isParked(this.services, this.owner.record.id, call.id);
  }

  /** Stores direct calls that have not started, in order, and tells their callers. */
  handOver(calls: IncomingCall[], refused: (call: IncomingCall, error: unknown) => void): Promise<void> {
    const stored = this.#storeAll(calls, refused);
    this.#handingOver = Promise.allSettled([this.#handingOver, stored]).then(() => {});
    return stored;
  }

  async #storeAll(calls: IncomingCall[], refused: (call: IncomingCall, error: unknown) => void): Promise<void> {
    const { disconnects } = this.owner;
    try {
      if (calls.length > 0) await this.owner.confirmOwnership();
    } catch (error) {
      // The callers of a replaced run have gone on to the next, and these would come behind their later calls.
      for (const call of calls)
        refused(call, hasCode(error, "ID_TAKEN") ? lost(this.owner.record.id, call.action) : error);
      return;
    }
    let behind: Promise<unknown> | undefined;
    for (const [index, call] of calls.entries()) {
      const large = call.body.length > this.services.transport.partSize / 2;
      if (large || index % BATCH === 0) await behind;
      behind = Promise.all([behind, this.#storeOne(call, behind, disconnects).catch((error) => refused(call, error))]);
      if (large) await behind;
    }
    await behind;
  }

  async #storeOne(call: IncomingCall, behind: Promise<unknown> | undefined, disconnects: number): Promise<void> {
    const { id, mailbox } = this.owner.record;
    if (!call.terms.oneWay && (call.terms.failIfOffline || !call.from)) throw notOnline(id);
    const position = await this.#store
      .put(this.#key, encodeCall(call), {
        id: randomName(),
        headers: call.headers,
        behind,
        hasReader: true,
        confirm: () => this.owner.confirmOwnership(),
      })
      .catch((error) => {
        throw hasCode(error, "ID_TAKEN") ? lost(id, call.action) : error;
      });
    if (typeof position === "string") throw mailboxFull(id);
    if (this.owner.disconnects > disconnects) {
      this.#lateMessages ??= new Set();
      this.#lateMessages.add({ peer: call.peer, number: call.number, sequence: position.sequence });
    }
    call.last(Kind.queued, NO_BODY, mailbox, position.sequence, position.parts ?? null);
  }

  /** The first few calls that the same caller made before this one, but that lie behind it in the mailbox. */
  async #earlierCallsBehind({ peer, number, mailed }: Mail, count: number): Promise<Mail[]> {
    const mail: Mail[] = [];
    for (const each of this.#lateMessages ?? []) {
      if (each.sequence <= mailed.sequence || each.peer !== peer || each.number >= number) continue;
      const entry = await this.#store.at(each.sequence);
      const call = entry && (await this.#readCall(entry));
      if (!call) this.#lateMessages?.delete(each);
      else if (mail.push(call) >= count || entry.parts) break;
    }
    return mail;
  }

  /** Reads the call in a message. One whose parts are gone is deleted, and one that makes no sense is parked. */
  async #readCall(entry: StoredMessage): Promise<Mail | undefined> {
    const bytes = await this.#store.load(entry);
    if (!bytes) {
      await this.#store.remove(entry);
      return undefined;
    }
    let message: MailboxMessage;
    try {
      message = readMailboxMessage(bytes);
    } catch (error) {
      // A later release may be able to read it.
      const parked = { id: `unreadable-${entry.sequence}`, reason: messageOf(error), letter: bytes };
      await park(this.services, this.owner.record.id, { ...parked, headers: entry.headers });
      await this.#store.remove(entry);
      return undefined;
    }
    const { from, call: number, action, again = false, body } = message;
    const { sequence, parts, time, readAt } = entry;
    let { terms } = message;
    if (terms.left !== undefined)
      terms = { ...terms, timeout: Math.ceil(terms.left - (await this.#store.clock.ageOf(time))) };
    const call = new IncomingCall(peerIn(from), from, number, action, terms, body, entry.headers);
    return Object.assign(call, { mailed: { sequence, parts, time, readAt, again } });
  }
}

function encodeCall({ from, peer, number, action, terms, deadline, body }: IncomingCall): Uint8Array {
  const kept = storedTerms(terms, deadline);
  return encodeMailboxMessage({ from: from ?? `json.${peer}.0-0`, call: number, action, terms: kept, body });
}
