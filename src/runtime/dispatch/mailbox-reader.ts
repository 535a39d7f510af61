// Reads an agent's mail, and decides for each message whether it runs, is answered without running, or is set aside.
//
// A plain message is deleted before it runs, so it runs at most once and is lost if the agent dies with it. That is
// why no more is read than can start. A durable message stays in the mailbox until it has been answered.
import { pause, within } from "../../async/timers.js";
import type { Exchange } from "../../exchange/exchange.js";
import type { AgentListener } from "../../exchange/inbound/agent-listener.js";
import type { Mail } from "../../exchange/inbound/mailbox.js";
import { report } from "../../telemetry/reports.js";
import { storageReport } from "../../telemetry/storage-reports.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { Lazy } from "../lazy.js";
import type { RunContext } from "../run-context.js";
import type { EarlierAnswer } from "../state/call-deduplicator.js";
import type { Persistence } from "../state/persistence.js";

/** A message that the dispatcher must now start, with the answer that it got before if it is a repeat. */
export interface AdmittedMail {
  call: Mail;
  earlier?: EarlierAnswer | undefined;
}

/** One step through the mailbox. */
export interface MailBatch {
  admitted: AdmittedMail[];
  /** There is no more mail up to the sequence number asked for. */
  done: boolean;
  /** Present if the batch is one suspect. The next batch must wait for this. */
  untilSuspectEnds?: () => Promise<unknown>;
}

const MAX_BATCH = 200;
/**
 * A durable call with only this many tries left is a "suspect": it may be what crashes the agent. It runs alone, so
 * that it does not use up the tries of the calls beside it.
 */
const TRIES_ALONE = 2;
const MAX_TIME_ALONE = 5000;
/** After a longer wait, messages that were read may have been cancelled, and their callers no longer remember that. */
const READ_STAYS_FRESH = 1000;

export class MailboxReader {
  /** The mail up to this sequence number has been dealt with. Only messages that were really read move it. */
  #readThrough = 0;
  /** The highest sequence number that a notice has named. Anyone can send a notice, so it may be wrong. */
  #expected = 0;

  constructor(
    private readonly context: Pick<RunContext, "id" | "definition" | "limits" | "signal">,
    private readonly listener: Pick<AgentListener, "mailbox" | "isOwner">,
    private readonly persistence: Lazy<Persistence>,
    private readonly exchange: Pick<Exchange, "finishLater">,
  ) {}

  get isBehind(): boolean {
    return this.#expected > this.#readThrough;
  }

  /** Notes that there is mail up to a sequence number. False if that mail has been read. */
  expect(upTo: number): boolean {
    this.#expected = Math.max(this.#expected, upTo);
    return upTo > this.#readThrough || this.listener.mailbox.rewinds.isSuspected;
  }

  /** Takes the next messages up to a sequence number, at most one for each free slot. */
  async next(upTo: number, slots: number): Promise<MailBatch> {
    const { signal } = this.context;
    const read = await this.#retrying(() => this.#read(upTo, Math.min(Math.ceil(slots), MAX_BATCH)));
    if (!read || signal.aborted) return { admitted: [], done: false };
    if (read.through === undefined) {
      if (this.#expected <= upTo) this.#expected = this.#readThrough;
      return { admitted: [], done: !this.listener.mailbox.rewinds.isSuspected };
    }
    // The batch ends before the first suspect, or is that suspect alone.
    const suspect = read.mail.findIndex((call) => this.#isSuspect(call));
    const mail = suspect < 0 ? read.mail : read.mail.slice(0, Math.max(suspect, 1));
    this.#readThrough = suspect < 0 ? read.through : (mail.at(-1) as Mail).mailed.sequence;
    const admitted = await Promise.all(mail.map((call) => this.#retrying(() => this.#admit(call))));
    const wanted = admitted.filter((each) => each !== undefined).filter((each) => !this.#dropIfWithdrawn(each));
    const done = this.#readThrough >= upTo && !this.listener.mailbox.rewinds.isSuspected;
    const batch: MailBatch = { admitted: wanted, done };
    if (suspect === 0) {
      const { deduplicator } = this.persistence.get();
      batch.untilSuspectEnds = () => within(MAX_TIME_ALONE, deduplicator.ended((mail[0] as Mail).id), signal);
    }
    return batch;
  }

  /** The mail that waits, without taking it. */
  async peek(): Promise<Mail[]> {
    if (!this.isBehind) return [];
    return (await this.listener.mailbox.read(this.#readThrough + 1, this.#expected, MAX_BATCH)).mail;
  }

  /** Fails a message that `peek` gave, unless its turn has come meanwhile. */
  async refuse(call: Mail, error: LyceumError): Promise<void> {
    if (call.mailed.sequence <= this.#readThrough) return;
    if (await this.listener.mailbox.take(call)) call.answer(failed(error));
  }

  async #read(upTo: number, count: number) {
    const { committer, gate } = this.persistence.ifMade ?? {};
    if (committer) await committer.untilRoom();
    if (this.listener.mailbox.rewinds.isSuspected) await this.#followRewind();
    const read = () => this.listener.mailbox.read(this.#readThrough + 1, upTo, count);
    let found = await read();
    if (gate?.isClosed && found.mail.some((call) => gate.holdsBack(call))) {
      const since = performance.now();
      await gate.untilOpen();
      if (performance.now() - since > READ_STAYS_FRESH) found = await read();
    }
    // The tries of durable calls are in the state record.
    if (found.mail.some(({ terms }) => terms.durable)) await this.persistence.get().load();
    return found;
  }

  async #followRewind(): Promise<void> {
    const through = await this.listener.mailbox.rewinds.check();
    if (through === undefined) return;
    storageReport.mailWentBack(this.context.id);
    this.#readThrough = Math.min(this.#readThrough, through);
  }

  /** Does what must happen before a message runs. Gives nothing if it must not run. */
  async #admit(call: Mail): Promise<AdmittedMail | undefined> {
    const { mailbox } = this.listener;
    const { terms } = call;
    if (this.#isOverdue(call)) return void (await this.#dropOverdue(call));
    if (!this.context.definition.actions.has(call.action)) {
      // Nobody would hear that a one-way call failed, and a durable one must not be lost.
      if (terms.oneWay && terms.durable) return void (await mailbox.park(call, "its action is unknown to the agent"));
      return (await mailbox.take(call)) ? { call } : undefined;
    }
    const earlier = terms.durable || terms.id !== undefined ? await this.persistence.get().recall(call) : undefined;
    if (!terms.durable) return (await mailbox.take(call)) ? { call, earlier } : undefined;
    mailbox.announce(call);
    if (earlier) return { call, earlier };
    if (await this.#parkIfOutOfTries(call)) return undefined;
    await this.persistence.get().tries.count(call.mailed.sequence);
    return { call };
  }

  /** A durable call that has run is not overdue: it still gets its answer. */
  #isOverdue({ id, terms, deadline }: Mail): boolean {
    if (deadline === undefined || deadline > Date.now()) return false;
    return !(terms.durable && this.persistence.get().deduplicator.knows(id));
  }

  async #dropOverdue(call: Mail): Promise<void> {
    const { id } = this.context;
    if (call.terms.oneWay) report.messageDropped(id, call.id, "its deadline passed in the mailbox");
    const message = `The call to ${quote(call.action)} passed its deadline in the mailbox of agent ${quote(id)}.`;
    if (await this.listener.mailbox.take(call)) call.answer(failed(new LyceumError("TIMEOUT", message)));
  }

  /** The caller may have cancelled the call while it was being admitted. */
  #dropIfWithdrawn({ call, earlier }: AdmittedMail): boolean {
    if (!call.withdrawn || earlier) return false;
    call.detach();
    if (!call.terms.durable) return true;
    this.persistence.get().tries.forget(call.mailed.sequence);
    const removal = this.listener.mailbox.remove(call);
    this.exchange.finishLater(removal.catch((error) => report.notWithdrawn(this.context.id, error)));
    return true;
  }

  #isSuspect({ terms, mailed }: Mail): boolean {
    if (!terms.durable) return false;
    return (
      this.persistence.get().tries.of(mailed.sequence) >= Math.max(1, this.context.limits.durableTries - TRIES_ALONE)
    );
  }

  /** Sets aside a durable call that has used up its tries, and drops a second copy of one that was set aside. */
  async #parkIfOutOfTries(call: Mail): Promise<boolean> {
    const { id, limits } = this.context;
    const { mailbox } = this.listener;
    const { tries } = this.persistence.get();
    const used = tries.of(call.mailed.sequence);
    if (used >= limits.durableTries) await mailbox.park(call, `its agent died in each of ${used} tries`);
    else if (call.mailed.again && (await mailbox.isParked(call))) await mailbox.remove(call);
    else return false;
    tries.forget(call.mailed.sequence);
    const message = `Agent ${quote(id)} died each time it ran the call ${quote(call.id)} to ${quote(call.action)}, so the call was set aside. Mend the cause, then use "lyceum parked --retry".`;
    call.answer(failed(new LyceumError("AGENT_LOST", message)));
    return true;
  }

  /** Tries until the work succeeds or the agent stops. It waits while this run is not sure that it owns its id. */
  async #retrying<T>(work: () => Promise<T>): Promise<T | undefined> {
    const { id, signal } = this.context;
    while (!signal.aborted) {
      try {
        if (this.listener.isOwner) return await work();
        await pause(50, signal);
      } catch (error) {
        if (!signal.aborted) report.mailboxTrouble(id, error);
        await pause(1000, signal);
      }
    }
    return undefined;
  }
}
