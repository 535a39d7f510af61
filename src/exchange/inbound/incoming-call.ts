// A call on the agent's side, and the way to answer it.
import { type CallTerms, type Headers, Kind, NO_BODY } from "../../wire/envelope.js";
import type { CancelCode } from "../../wire/errors.js";
import { DONE, type Outcome } from "../../wire/outcome.js";
import type { Sighting, StoredPosition } from "../storage/stream-store.js";

/** The way back to a caller. */
export interface Replier {
  send(kind: number, call: number, body: Uint8Array, ...details: unknown[]): void;
  /** Whether all that was sent so far arrived. */
  confirmed(): Promise<boolean>;
  /** Nothing more will be sent for this call. */
  forget(call: IncomingCall): void;
}

/** Hears what the caller says about a call after sending it. */
export interface CallListener {
  cancel(code: CancelCode, why?: string): void;
  credit(items: number, bytes: number): void;
}

/** How a call lay in the mailbox. */
export interface Mailed extends StoredPosition, Sighting {
  /** Its sender had to repeat it, so there may be another copy. */
  again: boolean;
}

/** A call that has reached its agent, by whichever way. */
export class IncomingCall {
  /** In epoch milliseconds. */
  readonly deadline: number | undefined;
  /** Missing if nobody wants an answer, and once the last frame has been sent. */
  replier: Replier | undefined;
  listener: CallListener | undefined;
  /** Set exactly if the call was read from the mailbox. */
  mailed: Mailed | undefined;
  streaming = false;
  /** Its caller gave up while its mailbox message was being taken, when there was no listener yet. */
  withdrawn = false;

  /** `peer` is the name of the caller's manager, and `from` its address, which a JSON caller does not have. */
  constructor(
    readonly peer: string,
    readonly from: string | undefined,
    readonly number: number,
    readonly action: string,
    readonly terms: CallTerms,
    readonly body: Uint8Array,
    readonly headers: Headers | undefined,
  ) {
    this.deadline = terms.timeout === undefined ? terms.deadline : Date.now() + terms.timeout;
  }

  get id(): string {
    return this.terms.id ?? `${this.peer}-${this.number}`;
  }

  get source(): string {
    return this.terms.source ?? `client:${this.peer}`;
  }

  replyThrough(replier: Replier): void {
    this.replier = replier;
  }

  /** The caller has given up. */
  cancelledByCaller(code: CancelCode): void {
    if (this.listener) this.listener.cancel(code);
    else this.withdrawn = true;
  }

  /** Tells the sender of a one-way message that the agent holds it. */
  accept(): void {
    if (this.terms.oneWay) this.answer(DONE);
  }

  /** Sends the call's last frame. Any later one goes nowhere. */
  answer({ kind, body }: Outcome): void {
    this.last(Kind[kind], body);
  }

  /** Answers, and tells whether the caller got it. */
  async answerForSure(outcome: Outcome): Promise<boolean> {
    const { replier } = this;
    this.answer(outcome);
    return replier?.confirmed() ?? false;
  }

  openStream(): void {
    this.streaming = true;
    this.replier?.send(Kind.stream, this.number, NO_BODY);
  }

  sendItems(items: Uint8Array[]): void {
    const body = items.length === 1 ? (items[0] as Uint8Array) : Buffer.concat(items);
    this.replier?.send(Kind.items, this.number, body, items.length);
  }

  /** Sends a last frame of any kind. */
  last(kind: number, body: Uint8Array, ...details: unknown[]): void {
    this.replier?.send(kind, this.number, body, ...details);
    this.detach();
  }

  /** Ends the call here without an answer, leaving the caller to wait for the next run. */
  detach(): void {
    this.replier?.forget(this);
    this.replier = undefined;
  }
}
