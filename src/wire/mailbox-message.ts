// The stored form of a call that waits in an agent's mailbox.
import { encodePlain } from "./cbor-writer.js";
import { type CallTerms, checkFormat, FORMAT, readAction, readTerms, writeTerms } from "./envelope.js";
import { malformed, Reader } from "./value-reader.js";

/** A call as it lies in a mailbox: a CBOR map, then the encoded arguments. */
export interface MailboxMessage {
  /** The caller's address for the answer. */
  from: string;
  call: number;
  action: string;
  terms: CallTerms;
  /** The sender has sent this message before without learning whether it was stored. So a copy may have run already. */
  again?: boolean;
  body: Uint8Array;
}

const ADDRESS = /^[\w%@:-]{1,800}\.[\w-]{1,32}\.\d{1,15}-\d{1,15}$/;

/** Checks a caller's address, which is three tokens of a subject, so that a peer can name no other subject for an answer. */
export function readAddress(given: unknown): string {
  if (typeof given !== "string" || !ADDRESS.test(given)) throw malformed("its sender's address is not valid");
  return given;
}

/** The terms with which a call is stored now, if it must end by this time on the local clock. */
export function storedTerms(terms: CallTerms, deadline: number | undefined): CallTerms {
  const left = deadline === undefined ? undefined : Math.max(0, Math.ceil(deadline - Date.now()));
  return { ...terms, left, deadline, timeout: undefined, after: undefined };
}

export function encodeMailboxMessage({ body, ...head }: MailboxMessage): Uint8Array {
  return Buffer.concat([encodePlain({ v: FORMAT, ...head, terms: writeTerms(head.terms) }), body]);
}

export function readMailboxMessage(bytes: Uint8Array): MailboxMessage {
  const reader = new Reader(bytes);
  const head = (reader.next() ?? {}) as Record<string, unknown>;
  checkFormat(head.v, "A message in the mailbox");
  if (typeof head.call !== "number") throw malformed("it has no call number");
  return {
    from: readAddress(head.from),
    call: head.call,
    action: readAction(head.action),
    terms: readTerms(head.terms),
    again: head.again === true,
    body: reader.rest,
  };
}
