import { pause, within } from "../../async/timers.js";
import type { Mail } from "../../exchange/inbound/mailbox.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { AgentRun } from "../agent-run.js";
import type { Earlier } from "../state/state-committer.js";

/** A letter that must now be started, with the answer that it got before, if it is a repeat. */
export interface Admitted {
  call: Mail;
  earlier?: Earlier | undefined;
}

/** One step through the mailbox. */
export interface MailBatch {
  admitted: Admitted[];
  /** There is no more mail up to the sequence number asked for. */
  done: boolean;
  /** Waits for a call that must run by itself. */
  alone?: () => Promise<unknown>;
}

const BATCH = 200;
/** A call's last tries run alone, so that one that crashes the agent does not use up the tries of those beside it. */
const TRIES_ALONE = 2;
const ALONE_WAIT = 5000;

/** Takes an agent's mail, no more at a time than can start: a plain letter is lost with the agent once it is taken. */
export class MailboxReader {
  /** The mail up to here has been dealt with. */
  cursor = 0;
  #expected = 0;

  constructor(private readonly runtime: AgentRun) {}

  get isBehind(): boolean {
    return this.#expected > this.cursor;
  }

  /** Notes word of mail. False if that mail has been read. */
  expect(upTo: number): boolean {
    this.#expected = Math.max(this.#expected, upTo);
    return upTo > this.cursor;
  }

  async next(upTo: number, slots: number): Promise<MailBatch> {
    const { port, signal } = this.runtime;
    const read = await this.#persist(async () => {
      if (this.runtime.hasLedger) await this.runtime.ledger.room();
      const found = await port.mailbox.read(this.cursor + 1, upTo, Math.min(Math.ceil(slots), BATCH));
      if (found.mail.some(({ terms }) => terms.durable)) await this.runtime.ledger.load();
      return found;
    });
    if (!read || signal.aborted) return { admitted: [], done: false };
    if (read.through === undefined) {
      // Only real letters move the cursor, since anyone can claim that there is mail.
      if (this.#expected <= upTo) this.#expected = this.cursor;
      return { admitted: [], done: true };
    }
    const suspect = read.mail.findIndex((call) => this.#mustRunAlone(call));
    const mail = suspect < 0 ? read.mail : read.mail.slice(0, Math.max(suspect, 1));
    this.cursor = suspect < 0 ? read.through : (mail.at(-1) as Mail).mailed.sequence;
    const admitted = await Promise.all(mail.map((call) => this.#persist(() => this.#admit(call))));
    const wanted = admitted.filter((each) => each !== undefined).filter((each) => !this.#dropIfWithdrawn(each));
    const batch: MailBatch = { admitted: wanted, done: this.cursor >= upTo };
    if (suspect === 0)
      batch.alone = () => within(ALONE_WAIT, this.runtime.ledger.settled((mail[0] as Mail).id), signal);
    return batch;
  }

  /** The mail that waits, without taking it. */
  async peek(): Promise<Mail[]> {
    const { mailbox } = this.runtime.port;
    return this.isBehind ? (await mailbox.read(this.cursor + 1, this.#expected, BATCH)).mail : [];
  }

  /** Fails a letter out of turn. */
  async refuse(call: Mail, error: LyceumError): Promise<void> {
    const { mailbox } = this.runtime.port;
    if (call.mailed.sequence > this.cursor && (await mailbox.take(call))) call.answer(failed(error));
  }

  #dropIfWithdrawn({ call, earlier }: Admitted): boolean {
    if (!call.withdrawn || earlier) return false;
    call.detach();
    if (!call.terms.durable) return true;
    const { id, port, ledger } = this.runtime;
    ledger.forgetTries(call.mailed.sequence);
    port.exchange.finishLater(port.mailbox.remove(call).catch((error) => report.notWithdrawn(id, error)));
    return true;
  }

  #mustRunAlone({ terms, mailed }: Mail): boolean {
    const { durableTries } = this.runtime.limits;
    return (
      terms.durable === true && this.runtime.ledger.tries(mailed.sequence) >= Math.max(1, durableTries - TRIES_ALONE)
    );
  }

  async #admit(call: Mail): Promise<Admitted | undefined> {
    const { id, port, ledger, definition } = this.runtime;
    const { mailbox } = port;
    const { terms, deadline } = call;
    if (deadline !== undefined && deadline <= Date.now() && !(terms.durable && ledger.knows(call.id))) {
      if (terms.oneWay) report.messageDropped(id, call.id, "its deadline passed in the mailbox");
      const message = `The call to ${quote(call.action)} passed its deadline in the mailbox of agent ${quote(id)}.`;
      if (await mailbox.take(call)) call.answer(failed(new LyceumError("TIMEOUT", message)));
      return undefined;
    }
    if (!definition.actions.has(call.action)) {
      if (terms.oneWay && terms.durable) return void (await mailbox.park(call, "its action is unknown to the agent"));
      return (await mailbox.take(call)) ? { call } : undefined;
    }
    const earlier = terms.durable || terms.id !== undefined ? await ledger.recall(call) : undefined;
    if (!terms.durable) return (await mailbox.take(call)) ? { call, earlier } : undefined;
    mailbox.announce(call);
    if (earlier) return { call, earlier };
    if (await this.#setAside(call)) return undefined;
    await ledger.countTry(call.mailed.sequence);
    return { call };
  }

  async #setAside(call: Mail): Promise<boolean> {
    const { id, port, ledger, limits } = this.runtime;
    const tries = ledger.tries(call.mailed.sequence);
    if (tries >= limits.durableTries) await port.mailbox.park(call, `its agent died in each of ${tries} tries`);
    else if (call.mailed.again && (await port.mailbox.isParked(call))) await port.mailbox.remove(call);
    else return false;
    ledger.forgetTries(call.mailed.sequence);
    const message = `Agent ${quote(id)} died each time it ran the call ${quote(call.id)} to ${quote(call.action)}, so the call was set aside. Mend the cause, then use "lyceum parked --retry".`;
    call.answer(failed(new LyceumError("AGENT_LOST", message)));
    return true;
  }

  /** Tries until it works or the agent stops, and only while this run is known to own its id. */
  async #persist<T>(work: () => Promise<T>): Promise<T | undefined> {
    const { id, port, signal } = this.runtime;
    while (!signal.aborted) {
      try {
        if (port.isOwner) return await work();
        await pause(50, signal);
      } catch (error) {
        if (!signal.aborted) report.mailboxTrouble(id, error);
        await pause(1000, signal);
      }
    }
    return undefined;
  }
}
