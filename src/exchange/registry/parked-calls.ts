// Calls that an agent could not run are parked: moved out of its mailbox and kept until someone retries or drops them.
import { report } from "../../telemetry/reports.js";
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../wire/mailbox-message.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { randomName, textOf, token } from "../nats/subjects.js";
import { mailboxKey } from "../storage/keys.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { Stores } from "../storage/stores.js";
import { mailboxFull, requireMailbox } from "./agent-errors.js";
import type { Registry } from "./registry.js";

interface StoreAccess {
  readonly stores: Pick<Stores, "registry" | "mail">;
}

/** A call that was set aside, so that the mail behind it could go on. */
export interface Parked {
  id: string;
  reason: string;
  /** The bytes of its mailbox message. The key is part of the stored format. */
  letter: Uint8Array;
  headers: Headers | undefined;
}

/** A parked call as it is listed. */
export interface ParkedEntry extends Parked {
  agent: string;
  entry: StoredMessage;
}

const keyOf = (agent: string, id: string) => `parked.${token(agent)}.${token(id)}`;

/** Keeps a call until someone retries or drops it. */
export async function park({ stores }: StoreAccess, agent: string, { headers, ...parked }: Parked): Promise<void> {
  const bytes = encodeValue({ v: FORMAT, ...parked }, "parked", Number.POSITIVE_INFINITY);
  await stores.registry.put(keyOf(agent, parked.id), bytes, { headers });
  report.parked(agent, parked.id, parked.reason);
}

export async function isParked({ stores }: StoreAccess, agent: string, id: string): Promise<boolean> {
  return (await stores.registry.last(keyOf(agent, id))) !== undefined;
}

/** The parked calls of one agent or of all, oldest first. */
export async function listParked({ stores: { registry } }: StoreAccess, agent?: string): Promise<ParkedEntry[]> {
  const found = new Map<string, ParkedEntry>();
  for await (const keys of registry.pages.keys(`parked.${agent === undefined ? "*" : token(agent)}.*`)) {
    for (const key of keys) {
      const entry = await registry.last(key);
      const bytes = entry && (await registry.load(entry));
      if (!entry || !bytes) continue;
      const { v, ...parked } = decodeValue(bytes) as Parked & { v: unknown };
      checkFormat(v, "A parked call");
      found.set(key, { ...parked, headers: entry.headers, agent: textOf(key.split(".")[1] as string), entry });
    }
  }
  return [...found.values()].sort((a, b) => a.entry.sequence - b.entry.sequence);
}

/** Puts a parked call back into its mailbox with fresh tries. Its caller has had its answer, so it is one-way. */
export async function retryParked(
  services: StoreAccess & { readonly registry: Pick<Registry, "read"> },
  parked: ParkedEntry,
): Promise<void> {
  const { agent, headers } = parked;
  const message = readMailboxMessage(parked.letter);
  const { mailbox } = requireMailbox(agent, await services.registry.read(agent));
  // With an id, the call runs once even if this is interrupted and repeated.
  const terms = {
    ...message.terms,
    id: parked.id,
    oneWay: true,
    left: undefined,
    deadline: undefined,
    chain: undefined,
  };
  const bytes = encodeMailboxMessage({ ...message, terms, again: false });
  const position = await services.stores.mail.put(mailboxKey(agent, mailbox), bytes, { headers, id: randomName() });
  if (typeof position === "string") throw mailboxFull(agent);
  await dropParked(services, parked);
}

export async function dropParked({ stores }: StoreAccess, { entry }: ParkedEntry): Promise<void> {
  await stores.registry.remove(entry);
}
