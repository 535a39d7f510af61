// The frames that a caller and an agent exchange, and the terms (options and context) that a call carries.
// docs/internals/protocol.md specifies them.
import { encodePlain } from "./cbor-writer.js";
import { LyceumError } from "./errors.js";
import { isName } from "./option-checks.js";
import type { Outcome } from "./outcome.js";
import { MAX_CHAIN, MAX_NAME_BYTES } from "./size-bounds.js";
import { malformed, Reader } from "./value-reader.js";

/** The major version of the wire and of every stored format. */
export const FORMAT = 1;

/** Trace context and the like, as it travels in NATS headers. Names are in lower case. */
export type Headers = Record<string, string>;

/** A running call that waits for this one: its agent's id, its own id, and `Type/action`. */
export type ChainLink = [agent: string, call: string, method: string];

/** What a call says about itself besides its action and arguments. */
export interface CallTerms {
  /** The id of the calling agent. */
  source?: string;
  /** The id of that agent's call that waits for this one. */
  parent?: string;
  /** The name that the caller gave the call. */
  id?: string;
  /** If the call starts a task, `id` names one task in the whole namespace, whichever agent has it. */
  globalId?: boolean;
  /**
   * The id of the task that the call starts, if it starts one, in the whole namespace. An action derives one from it for
   * each call that it makes. So a call that is made again runs its action again, but starts no task twice.
   */
  taskId?: string;
  /** Milliseconds left. Only direct calls have it, since it needs no common clock. */
  timeout?: number;
  /** Milliseconds left when the call was stored. Only calls that go through the mailbox have it. */
  left?: number;
  /** The same in epoch milliseconds by the sender's clock, for release 0.1. It counts only where `left` is missing. */
  deadline?: number;
  oneWay?: boolean;
  durable?: boolean;
  /** The call fails rather than go to the mailbox. On the wire this key is `urgent`. */
  failIfOffline?: boolean;
  /**
   * A direct call must not overtake earlier mailbox messages. This is the sequence number of the last one, and the
   * agent starts those first.
   */
  after?: number;
  /** The calls that wait for this one, for finding deadlocks. */
  chain?: ChainLink[];
  /** The call is the framework's own, and has no spans. */
  quiet?: boolean;
}

/** The first item of a frame's head. */
export const Kind = {
  call: 0,
  cancel: 1,
  credit: 2,
  barrier: 3,
  result: 10,
  thrown: 11,
  failed: 12,
  taken: 13,
  queued: 14,
  stream: 15,
  items: 16,
  closing: 17,
  cleared: 18,
} as const;

/** One message between a caller and an agent: a CBOR array `[kind, call, ...details]`, then the encoded values. */
export interface Frame {
  kind: number;
  /** The caller's number for the call. */
  call: number;
  head: unknown[];
  body: Uint8Array;
}

/** What a stream's producer may send before its reader gives any credit. */
export const FIRST_CREDIT = { items: 16, bytes: 2 * 1024 * 1024 };

export const NO_BODY: Uint8Array = new Uint8Array(0);

/** Encodes a frame's head. Its body follows unchanged, so a large value is never copied for it. */
export function frameHead(kind: number, call: number, ...details: unknown[]): Uint8Array {
  return encodePlain([kind, call, ...details]);
}

/** Splits a frame into its head and its still encoded body. */
export function readFrame(bytes: Uint8Array): Frame {
  const reader = new Reader(bytes);
  const head = reader.next();
  if (!Array.isArray(head) || typeof head[0] !== "number" || typeof head[1] !== "number") {
    throw malformed("it does not begin with a kind and a call number");
  }
  return { kind: head[0], call: head[1], head, body: reader.rest };
}

/** The outcome in a frame, if it ends its call. */
export function outcomeIn({ kind, body }: Frame): Outcome | undefined {
  if (kind === Kind.result) return { kind: "result", body };
  if (kind === Kind.thrown) return { kind: "thrown", body };
  return kind === Kind.failed ? { kind: "failed", body } : undefined;
}

const isFlag = (value: unknown) => typeof value === "boolean";
const isText = (value: unknown) => typeof value === "string" && value.length <= 4 * MAX_NAME_BYTES;
const isChainLink = (value: unknown) => Array.isArray(value) && value.length === 3 && value.every(isText);

/** The terms under the keys that they have on the wire. */
type WireTerms = Omit<CallTerms, "failIfOffline"> & { urgent?: boolean };

const TERM_CHECKS: Record<keyof WireTerms, (value: unknown) => boolean> = {
  source: isName,
  parent: isName,
  id: isName,
  globalId: isFlag,
  taskId: isName,
  timeout: Number.isFinite,
  left: Number.isFinite,
  deadline: Number.isFinite,
  oneWay: isFlag,
  durable: isFlag,
  urgent: isFlag,
  after: Number.isSafeInteger,
  chain: (value) => Array.isArray(value) && value.length <= MAX_CHAIN && value.every(isChainLink),
  quiet: isFlag,
};

/** The terms of a call that has none. */
export const NO_TERMS: CallTerms = Object.freeze({});

/** The terms as they are sent or stored. */
export function writeTerms(terms: CallTerms): WireTerms {
  if (terms.failIfOffline === undefined) return terms;
  const { failIfOffline, ...others } = terms;
  return { ...others, urgent: failIfOffline };
}

/** Checks the terms that a peer sent. Unknown fields are left out. */
export function readTerms(given: unknown): CallTerms {
  if (given === undefined || given === null) return NO_TERMS;
  if (typeof given !== "object") throw malformed("a call's terms are not a map");
  const terms: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(given)) {
    if (value === null || value === undefined || !Object.hasOwn(TERM_CHECKS, key)) continue;
    if (!TERM_CHECKS[key as keyof WireTerms](value)) throw malformed(`its field "${key}" has the wrong type or size`);
    terms[key === "urgent" ? "failIfOffline" : key] = value;
  }
  return terms;
}

/** Checks the action's name that a peer sent. */
export function readAction(given: unknown): string {
  if (!isName(given)) throw malformed('its "action" is not the name of an action');
  return given;
}

/** Refuses a message or a stored record of another major version. */
export function checkFormat(version: unknown, what: string): void {
  if (version === FORMAT) return;
  const got = typeof version === "number" ? `version ${version}` : "no version";
  throw new LyceumError(
    "PROTOCOL",
    `${what} has ${got}, and this release of Lyceum reads version ${FORMAT}. Use the same release on both sides.`,
  );
}

/** The id of the trace that these headers continue. */
export function traceIdIn(headers: Headers | undefined): string | undefined {
  return headers?.traceparent?.split("-")[1];
}

/** Whether the caller waits for the id of a task that this call starts, and no repeat of the call can find that task. */
export function isTaskKnownOnlyByAnswer({ id, taskId, durable, oneWay }: CallTerms): boolean {
  return id === undefined && taskId === undefined && !durable && !oneWay;
}
