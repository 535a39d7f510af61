import { report } from "../../telemetry/reports.js";
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../wire/mailbox-message.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { Exchange } from "../exchange.js";
import { randomName, textOf, token } from "../nats/subjects.js";
import { offline } from "../outbound/agent-locator.js";
import { mailboxKey } from "../storage/keys.js";
import type { StoredMessage } from "../storage/stored-message.js";
import { mailboxFull } from "./agent-errors.js";

/** A letter that was set aside, so that the mail behind it could go on. */
export interface Parked {
  id: string;
  reason: string;
  letter: Uint8Array;
  headers: Headers | undefined;
}

/** A parked letter as it is listed. */
export interface ParkedEntry extends Parked {
  agent: string;
  entry: StoredMessage;
}

const keyOf = (agent: string, id: string) => `parked.${token(agent)}.${token(id)}`;

/** Keeps a letter until someone retries or drops it. */
export async function park({ stores }: Exchange, agent: string, { headers, ...parked }: Parked): Promise<void> {
  const bytes = encodeValue({ v: FORMAT, ...parked }, "letter", Number.POSITIVE_INFINITY);
  await stores.registry.put(keyOf(agent, parked.id), bytes, { headers });
  report.parked(agent, parked.id, parked.reason);
}

export async function isParked({ stores }: Exchange, agent: string, id: string): Promise<boolean> {
  return (await stores.registry.last(keyOf(agent, id))) !== undefined;
}

/** The parked letters of one agent or of all, oldest first. */
export async function listParked({ stores: { registry } }: Exchange, agent?: string): Promise<ParkedEntry[]> {
  const found: ParkedEntry[] = [];
  for (const key of (await registry.keys(`parked.${agent === undefined ? "*" : token(agent)}.*`)).keys()) {
    const entry = await registry.last(key);
    const bytes = entry && (await registry.load(entry));
    if (!entry || !bytes) continue;
    const { v, ...parked } = decodeValue(bytes) as Parked & { v: unknown };
    checkFormat(v, "A parked call");
    found.push({ ...parked, headers: entry.headers, agent: textOf(key.split(".")[1] as string), entry });
  }
  return found.sort((a, b) => a.entry.sequence - b.entry.sequence);
}

/** Puts a parked letter back into its mailbox with fresh tries. Its caller has had its answer, so it is one-way. */
export async function retryParked(exchange: Exchange, parked: ParkedEntry): Promise<void> {
  const { agent, headers } = parked;
  const letter = readMailboxMessage(parked.letter);
  const { mailbox } = offline(agent, await exchange.registry.read(agent));
  // Named, it runs once even if this is interrupted and repeated.
  const terms = { ...letter.terms, id: parked.id, oneWay: true, deadline: undefined, chain: undefined };
  const bytes = encodeMailboxMessage({ ...letter, terms, again: false });
  const placed = await exchange.stores.mail.put(mailboxKey(agent, mailbox), bytes, { headers, id: randomName() });
  if (typeof placed === "string") throw mailboxFull(agent);
  await dropParked(exchange, parked);
}

export async function dropParked({ stores }: Exchange, { entry }: ParkedEntry): Promise<void> {
  await stores.registry.remove(entry);
}
