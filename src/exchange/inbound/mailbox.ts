import { Kind, NO_BODY } from "../../wire/envelope.js";
import { hasCode, messageOf } from "../../wire/errors.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../wire/mailbox-message.js";
import { failed } from "../../wire/outcome.js";
import { randomName } from "../nats/subjects.js";
import { lost, mailboxFull, notOnline } from "../registry/agent-errors.js";
import { isParked, park } from "../registry/parked-calls.js";
import { mailboxKey } from "../storage/keys.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { AgentListener } from "./agent-listener.js";
import { IncomingCall, type Mailed, peerIn } from "./incoming-call.js";

/** A call that came from the mailbox. */
export type Mail = IncomingCall & { mailed: Mailed };

interface Straggler {
  peer: string;
  number: number;
  sequence: number;
}

/** How many taken letters are remembered, to know the second copy of one whose sender had to repeat it. */
const REMEMBERED = 10_000;

/** An agent's own mailbox. */
export class Mailbox {
  readonly #store: StreamStore;
  readonly #key: string;
  #taken: Set<string> | undefined;
  /** The calls that it stored across a disconnect. Their callers may have given up, and mailed later ones first. */
  #stragglers: Set<Straggler> | undefined;
  #handingOver: Promise<unknown> | undefined;

  constructor(private readonly port: AgentListener) {
    this.#store = port.exchange.stores.mail;
    this.#key = mailboxKey(port.record.id, port.record.mailbox);
  }

  /** The sequence number of the newest letter, or 0. It waits for those that this run is storing. */
  async lastSequence(): Promise<number> {
    await this.#handingOver;
    return (await this.#store.last(this.#key))?.sequence ?? 0;
  }

  async holds(sequence: number): Promise<boolean> {
    return (await this.#store.at(sequence)) !== undefined;
  }

  /** Reads on from a sequence number, taking nothing. `through` is how far it got, and is missing at the end. */
  async read(from: number, upTo: number, count: number): Promise<{ mail: Mail[]; through?: number }> {
    for (const each of this.#stragglers ?? []) if (each.sequence < from) this.#stragglers?.delete(each);
    const found = await this.#store.range(this.#key, from, Math.min(count, upTo - from + 1));
    const entries = found.filter(({ sequence }) => sequence <= upTo);
    const mail: Mail[] = [];
    let through: number | undefined;
    for (const entry of entries) {
      // One large letter at a time bounds the memory.
      if (entry.parts && through !== undefined) break;
      through = entry.sequence;
      const call = await this.#open(entry);
      if (call) mail.push(call);
    }
    for (const [index, call] of this.#stragglers ? mail.entries() : []) {
      const overtaken = await this.#overtakenBy(call, count);
      if (overtaken.length === 0) continue;
      return { mail: index > 0 ? mail.slice(0, index) : overtaken, through: call.mailed.sequence - 1 };
    }
    return { mail, through };
  }

  /** Tells the caller that this run has its call. That comes first, so that a letter never vanishes without a word. */
  announce(call: Mail): void {
    if (call.terms.oneWay) return;
    this.port.session(call.from as string).attach(call);
    call.replier?.send(Kind.taken, call.number, NO_BODY);
  }

  /** Deletes a plain letter before it runs, so that it runs at most once. False if it must not run. */
  async take(call: Mail): Promise<boolean> {
    const name = `${call.peer}-${call.number}`;
    this.#taken ??= new Set();
    if (this.#taken.has(name)) {
      await this.remove(call);
      return false;
    }
    this.#taken.add(name);
    if (this.#taken.size > REMEMBERED) this.#taken.delete(this.#taken.values().next().value as string);
    this.announce(call);
    try {
      if (await this.#store.remove(call.mailed, () => this.port.confirm())) return true;
    } catch (error) {
      this.#taken.delete(name);
      call.detach();
      throw error;
    }
    // Its caller withdrew it and ignores this, or an earlier run took it at the last moment.
    call.answer(failed(lost(this.port.record.id, call.action)));
    return false;
  }

  remove(call: Mail): Promise<boolean> {
    return this.#store.remove(call.mailed);
  }

  /** Sets a letter aside, where `lyceum parked` finds it. */
  async park(call: Mail, reason: string): Promise<void> {
    const { exchange, record } = this.port;
    await park(exchange, record.id, { id: call.id, reason, letter: letterOf(call), headers: call.headers });
    await this.remove(call);
  }

  isParked(call: Mail): Promise<boolean> {
    return isParked(this.port.exchange, this.port.record.id, call.id);
  }

  /** Stores direct calls that have not started, in order, and tells their callers. */
  handOver(calls: IncomingCall[], refused: (call: IncomingCall, error: unknown) => void): Promise<void> {
    const stored = this.#storeAll(calls, refused);
    this.#handingOver = Promise.allSettled([this.#handingOver, stored]).then(() => {});
    return stored;
  }

  async #storeAll(calls: IncomingCall[], refused: (call: IncomingCall, error: unknown) => void): Promise<void> {
    const { absences } = this.port;
    try {
      if (calls.length > 0) await this.port.confirm();
    } catch (error) {
      // The callers of a replaced run have gone on to the next, and these would come behind their later calls.
      for (const call of calls)
        refused(call, hasCode(error, "ID_TAKEN") ? lost(this.port.record.id, call.action) : error);
      return;
    }
    let behind: Promise<unknown> | undefined;
    for (const [index, call] of calls.entries()) {
      const large = call.body.length > this.port.exchange.transport.partSize / 2;
      if (large || index % 200 === 0) await behind;
      behind = Promise.all([behind, this.#handOver(call, behind, absences).catch((error) => refused(call, error))]);
      if (large) await behind;
    }
    await behind;
  }

  async #handOver(call: IncomingCall, behind: Promise<unknown> | undefined, absences: number): Promise<void> {
    const { id, mailbox } = this.port.record;
    if (!call.terms.oneWay && (call.terms.failIfOffline || !call.from)) throw notOnline(id);
    const placed = await this.#store
      .put(this.#key, letterOf(call), {
        id: randomName(),
        headers: call.headers,
        behind,
        confirm: () => this.port.confirm(),
      })
      .catch((error) => {
        throw hasCode(error, "ID_TAKEN") ? lost(id, call.action) : error;
      });
    if (typeof placed === "string") throw mailboxFull(id);
    if (this.port.absences > absences) {
      this.#stragglers ??= new Set();
      this.#stragglers.add({ peer: call.peer, number: call.number, sequence: placed.sequence });
    }
    call.last(Kind.queued, NO_BODY, mailbox, placed.sequence, placed.parts ?? null);
  }

  /** The first few letters that its caller sent before this one, but that lie behind it. */
  async #overtakenBy({ peer, number, mailed }: Mail, count: number): Promise<Mail[]> {
    const mail: Mail[] = [];
    for (const each of this.#stragglers ?? []) {
      if (each.sequence <= mailed.sequence || each.peer !== peer || each.number >= number) continue;
      const entry = await this.#store.at(each.sequence);
      const call = entry && (await this.#open(entry));
      if (!call) this.#stragglers?.delete(each);
      else if (mail.push(call) >= count || entry.parts) break;
    }
    return mail;
  }

  async #open(entry: StoredMessage): Promise<Mail | undefined> {
    const bytes = await this.#store.load(entry);
    if (!bytes) {
      await this.#store.remove(entry);
      return undefined;
    }
    try {
      const { from, call: number, action, terms, again = false, body } = readMailboxMessage(bytes);
      const call = new IncomingCall(peerIn(from), from, number, action, terms, body, entry.headers);
      return Object.assign(call, { mailed: { sequence: entry.sequence, parts: entry.parts, time: entry.time, again } });
    } catch (error) {
      // A later release may be able to read it.
      const { exchange, record } = this.port;
      const parked = { id: `unreadable-${entry.sequence}`, reason: messageOf(error), letter: bytes };
      await park(exchange, record.id, { ...parked, headers: entry.headers });
      await this.#store.remove(entry);
      return undefined;
    }
  }
}

function letterOf({ from, peer, number, action, terms, deadline, body }: IncomingCall): Uint8Array {
  const kept = { ...terms, deadline, timeout: undefined, after: undefined };
  return encodeMailboxMessage({ from: from ?? `json.${peer}.0-0`, call: number, action, terms: kept, body });
}
