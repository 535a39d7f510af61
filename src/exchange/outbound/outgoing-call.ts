import type { CallTerms, Frame, Headers } from "../../wire/envelope.js";
import type { Outcome } from "../../wire/outcome.js";
import type { StoredPosition } from "../storage/stream-store.js";
import type { CallerChannel } from "./caller-channel.js";

/** A call's letter in a mailbox. */
export interface Posted {
  placed: StoredPosition;
  mailbox: string;
  since: number;
  /** When the letter was first found gone with no word from whoever took it. */
  goneSince?: number;
}

/** Where a call is. Only its link changes this. */
export type Stage =
  | { at: "waiting"; again?: boolean }
  | { at: "direct"; line: CallerChannel; packet: number }
  | { at: "posting" }
  | { at: "mailbox"; posted: Posted }
  | { at: "taken"; line: CallerChannel; posted: Posted | undefined }
  | { at: "settled"; withdrawn: boolean };

export const WAITING: Stage = { at: "waiting" };

/** A call as the exchange sees it, from `CallRouter.send` until it settles. */
export interface OutgoingCall {
  readonly number: number;
  readonly action: string;
  readonly terms: CallTerms;
  /** In epoch milliseconds, as is the deadline. */
  readonly madeAt: number;
  readonly deadline: number | undefined;
  readonly body: Uint8Array;
  readonly headers: Headers | undefined;
  stage: Stage;
  /** It has left for an agent of this type, directly or for its mailbox. */
  sent(type: string): void;
  queued(): void;
  /** A frame of its stream. */
  receive(frame: Frame): void;
  settle(outcome: Outcome): void;
  fail(error: Error): void;
}
