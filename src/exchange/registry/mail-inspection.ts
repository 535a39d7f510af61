// Counts and lists the mail that waits for agents, without taking any of it.
import type { CallTerms, Headers } from "../../wire/envelope.js";
import { readMailboxMessage } from "../../wire/mailbox-message.js";
import { peerIn } from "../nats/subjects.js";
import { mailboxKey } from "../storage/keys.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { Stores } from "../storage/stores.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { AgentRecord } from "./agent-record.js";

interface MailAccess {
  readonly stores: Pick<Stores, "mail">;
}

/** What a mailbox message says of its call. One that this release can't read has no action. */
export interface WaitingMessage {
  id: string;
  action?: string;
  source?: string;
  terms: CallTerms;
  headers: Headers | undefined;
  /** When it was stored, in epoch milliseconds. */
  time: number;
}

/** How many messages an agent's mailbox holds. */
export async function countMail({ stores }: MailAccess, { id, mailbox }: AgentRecord): Promise<number> {
  const key = mailboxKey(id, mailbox);
  return (await stores.mail.keys(key)).get(key) ?? 0;
}

/** A `countMail` for going through many agents. Unless very many have mail, one request counts it for all. */
export async function mailCounter(access: MailAccess): Promise<(record: AgentRecord) => Promise<number>> {
  const counts = await access.stores.mail.pages.list("box.*.*", { broad: true });
  if (!counts) return (record) => countMail(access, record);
  return async ({ id, mailbox }) => counts.get(mailboxKey(id, mailbox)) ?? 0;
}

/** The oldest messages of a mailbox. They stay where they are. */
export async function peekMail({ stores: { mail } }: MailAccess, record: AgentRecord, most: number) {
  const messages: WaitingMessage[] = [];
  for (let from = 1; messages.length < most; ) {
    const entries = await mail.range(mailboxKey(record.id, record.mailbox), from, most - messages.length);
    if (entries.length === 0) break;
    for (const entry of entries) {
      const bytes = await startOf(mail, entry);
      if (bytes) messages.push({ ...callIn(bytes, entry), headers: entry.headers, time: entry.time });
      from = entry.sequence + 1;
    }
  }
  return messages;
}

/** A large message's head is in its first part, so the arguments need not be read. */
async function startOf(mail: StreamStore, { parts, data }: StoredMessage): Promise<Uint8Array | undefined> {
  return parts ? (await mail.last(`${parts.key}.0`))?.data : data;
}

function callIn(bytes: Uint8Array, { sequence }: StoredMessage): Omit<WaitingMessage, "headers" | "time"> {
  try {
    const { from, call, action, terms } = readMailboxMessage(bytes);
    const peer = peerIn(from);
    return { id: terms.id ?? `${peer}-${call}`, action, source: terms.source ?? `client:${peer}`, terms };
  } catch {
    return { id: `unreadable-${sequence}`, terms: {} };
  }
}
