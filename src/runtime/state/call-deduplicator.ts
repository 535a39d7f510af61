// Knows which recorded (named or durable) calls have run, so that a repeat gets the first answer and does not run.
//
// A call's answer moves through three places, and is in the next before it leaves the last: a promise in memory while
// the call runs, then the state record, then a receipt. A receipt is a stored message of its own, which expires.
import { Deferred } from "../../async/deferred.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Answered, StateRepository } from "../../exchange/storage/state-repository.js";
import type { Outcome } from "../../wire/outcome.js";

/** The answer to an earlier copy of a call. It turns out `undefined` if that copy is aborted or left to the next run. */
export interface EarlierAnswer {
  answer: Outcome | Promise<Outcome | undefined>;
}

export class CallDeduplicator {
  /** The calls that have started and whose answers are not stored yet, by id. */
  readonly #unfinished = new Map<string, Deferred<Outcome | undefined>>();

  /** `answered` is the part of the state record that holds answers, by call id. */
  constructor(
    private readonly answered: Map<string, Answered>,
    private readonly receipts: Pick<StateRepository, "receipt" | "keepReceipt">,
  ) {}

  /** Looks for an earlier answer in all three places. */
  async recall({ id, terms, mailed }: IncomingCall): Promise<EarlierAnswer | undefined> {
    const known = this.#inMemory(id);
    // Only a call that has a name, or whose sender says that it sent it twice, can have a receipt.
    if (known || (terms.id === undefined && !mailed?.again)) return known;
    const answer = await this.receipts.receipt(id);
    return answer && { answer };
  }

  /** Whether the call is running, or has its answer in the state record. */
  knows(id: string): boolean {
    return this.#unfinished.has(id) || this.answered.has(id);
  }

  /** Notes that a call starts. If a copy of it has started since `recall`, it gives that one's answer instead. */
  begin(id: string): EarlierAnswer | undefined {
    const earlier = this.#inMemory(id);
    if (!earlier) this.#unfinished.set(id, new Deferred());
    return earlier;
  }

  /** The call's answer is stored, or without an answer the call was aborted or given up. Its waiting copies are told. */
  end(id: string, answer: Outcome | undefined): void {
    this.#unfinished.get(id)?.resolve(answer);
    this.#unfinished.delete(id);
  }

  /** Resolves at the call's `end`. */
  async ended(id: string): Promise<unknown> {
    return this.#unfinished.get(id)?.promise;
  }

  /** Puts an answer into the state record. That must happen together with the snapshot that holds the call's effect. */
  record(id: string, answered: Answered): void {
    this.answered.set(id, answered);
  }

  /** The call's answer, if the state record holds it. */
  recorded(id: string): Answered | undefined {
    return this.answered.get(id);
  }

  keepReceipt(id: string, outcome: Outcome, ttl: number): Promise<void> {
    return this.receipts.keepReceipt(id, outcome, ttl);
  }

  /** Takes an answer out of the state record. It must have a receipt, unless no repeat can come. */
  forget(id: string): void {
    this.answered.delete(id);
  }

  /** Turns into receipts the recorded answers whose mailbox messages are gone, or that never had one. */
  async archive(isGone: (sequence: number | undefined) => Promise<boolean>, ttl: number): Promise<void> {
    await Promise.all(
      [...this.answered].map(async ([id, answered]) => {
        if (!(await isGone(answered.letter))) return;
        await this.keepReceipt(id, answered, ttl);
        this.forget(id);
      }),
    );
  }

  #inMemory(id: string): EarlierAnswer | undefined {
    const answer = this.#unfinished.get(id)?.promise ?? this.answered.get(id);
    return answer && { answer };
  }
}
