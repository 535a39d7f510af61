// The keys in the streams that more than one part reads.
import { token } from "../nats/subjects.js";

/** The key of an agent's mailbox in the mail store. */
export function mailboxKey(id: string, mailbox: string): string {
  return `box.${token(id)}.${mailbox}`;
}
