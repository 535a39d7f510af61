// The last step of a recorded (named or durable) call: sending its stored answer, and clearing the call away.
//
// The order is what makes a crash harmless. First comes a receipt, if a repeat may still come. Then the mailbox
// message is deleted. Only then does the answer leave the state record.
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Mail, Mailbox } from "../../exchange/inbound/mailbox.js";
import type { Limits } from "../../wire/limits.js";
import type { Outcome } from "../../wire/outcome.js";
import type { CallDeduplicator } from "./call-deduplicator.js";
import type { DurableTries } from "./durable-tries.js";
import type { StateStore } from "./state-store.js";

/** A one-way message is sent again only while its sender waits for the server, so its receipt can expire soon. */
const ONE_WAY_RECEIPT_TTL = 300_000;

export class AnswerDelivery {
  readonly #unfinished = new Set<Promise<unknown>>();

  constructor(
    private readonly limits: Pick<Limits, "receiptRetention">,
    private readonly store: Pick<StateStore, "hasFailed">,
    private readonly deduplicator: CallDeduplicator,
    private readonly tries: Pick<DurableTries, "forget">,
    private readonly mailbox: Pick<Mailbox, "remove">,
  ) {}

  /** Sends an answer. `isRepeat` says that the call did not run, and gets the answer of an earlier copy. */
  deliver(call: IncomingCall, outcome: Outcome, isRepeat: boolean): void {
    const isStored = isRepeat || this.deduplicator.recorded(call.id) !== undefined;
    if (!isStored || this.store.hasFailed) return call.answer(outcome);
    // If a step fails, the state record still holds the answer, and the agent's next run clears it away.
    this.#track(this.#answerAndClear(call, outcome, isRepeat));
  }

  /** Sends a failure that is not stored, and clears the call away as if it had never come. */
  dismiss(call: IncomingCall, failure: Outcome): void {
    const { terms, mailed } = call;
    call.answer(failure);
    if (!terms.durable || !mailed) return;
    this.#track(this.mailbox.remove(call as Mail).then(() => this.tries.forget(mailed.sequence)));
  }

  /** Resolves when the calls answered so far have been cleared away. */
  async idle(): Promise<void> {
    await Promise.all(this.#unfinished);
  }

  #track(work: Promise<void>): void {
    const tracked = work.catch(() => {}).finally(() => this.#unfinished.delete(tracked));
    this.#unfinished.add(tracked);
  }

  async #answerAndClear(call: IncomingCall, outcome: Outcome, isRepeat: boolean): Promise<void> {
    const { deduplicator } = this;
    const { id, terms, mailed } = call;
    const isNamed = terms.id !== undefined;
    // Anyone may repeat a name at any time. An unnamed call is repeated only by a caller that missed the answer.
    let mayRepeat = true;
    if (isNamed) call.answer(outcome);
    else mayRepeat = !(await call.answerForSure(outcome)) || mailed?.again === true;
    const ttl = terms.oneWay && !isNamed ? ONE_WAY_RECEIPT_TTL : this.limits.receiptRetention;
    if (mayRepeat && deduplicator.recorded(id)) await deduplicator.keepReceipt(id, outcome, ttl);
    if (terms.durable && mailed) await this.mailbox.remove(call as Mail);
    if (mailed) this.tries.forget(mailed.sequence);
    // A second copy leaves the answer for the first copy's message, which may still be in the mailbox.
    if (!isRepeat || deduplicator.recorded(id)?.letter === mailed?.sequence) deduplicator.forget(id);
  }
}
