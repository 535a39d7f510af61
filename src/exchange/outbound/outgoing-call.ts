// A call on the caller's side, and the stages that it passes on its way to an agent.
import type { CallTerms, Frame, Headers } from "../../wire/envelope.js";
import type { Outcome } from "../../wire/outcome.js";
import type { CallerChannel } from "./caller-channel.js";
import type { SentMessage } from "./sent-message.js";

/** Where a call is. */
export type Stage =
  /** In the router's queue. `again` marks a durable call that was in the mailbox before, and so may have run. */
  | { at: "waiting"; again?: boolean }
  /** Sent on a channel. `packet` is the number of its last packet there. */
  | { at: "direct"; channel: CallerChannel; packet: number }
  /** Being stored in the mailbox. */
  | { at: "storing" }
  | { at: "mailbox"; message: SentMessage }
  /** Read from the mailbox by the agent, which answers on `channel`. That can be known before `message` is. */
  | { at: "taken"; channel: CallerChannel; message: SentMessage | undefined }
  /** Over. It is `withdrawn` if its caller gave up, so that its mailbox message must still be deleted. */
  | { at: "settled"; withdrawn: boolean };

export const WAITING: Stage = { at: "waiting" };

/** A call as the exchange sees it, from `CallRouter.send` until it settles. */
export interface OutgoingCall {
  /** Unique within one manager, and higher for later calls. */
  readonly number: number;
  readonly action: string;
  readonly terms: CallTerms;
  /** In epoch milliseconds, as is the deadline. */
  readonly madeAt: number;
  readonly deadline: number | undefined;
  readonly body: Uint8Array;
  readonly headers: Headers | undefined;
  /** Only `OpenCalls` changes this. It is kept on the call to save a look-up at every step. */
  stage: Stage;
  /** The call has left for an agent of this type, directly or for its mailbox. */
  sent(type: string): void;
  /** The call is stored in the mailbox. */
  queued(): void;
  /** A frame of the call's stream has arrived. */
  receive(frame: Frame): void;
  settle(outcome: Outcome): void;
  fail(error: Error): void;
}
