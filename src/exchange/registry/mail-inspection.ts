import type { CallTerms, Headers } from "../../wire/envelope.js";
import { readJsonObject } from "../../wire/json.js";
import { readLetter } from "../../wire/mailbox-message.js";
import type { Entry } from "../storage/stored-message.js";
import type { Exchange } from "../exchange.js";
import { peerIn } from "../inbound/incoming-call.js";
import { Link } from "../outbound/call-router.js";
import type { Outgoing, Stage } from "../outbound/outgoing-call.js";
import { type AgentRecord, mailboxKey } from "./registry.js";
import type { Store } from "../storage/stream-store.js";

/** What a letter says of its call. One that this release can't read has no action. */
export interface WaitingLetter {
  id: string;
  action?: string;
  source?: string;
  terms: CallTerms;
  headers: Headers | undefined;
  /** When it was stored, in epoch milliseconds. */
  time: number;
}

/** A call as its caller knows it. */
export interface AwaitedCall {
  id: string;
  /** The agent that it is for. */
  agent: string;
  action: string;
  phase: "unsent" | "sent" | "mailbox";
  /** Milliseconds since it was made. */
  age: number;
  parent: string | undefined;
  traceId: string | undefined;
}

const PHASES: Record<Stage["at"], AwaitedCall["phase"]> = {
  waiting: "unsent",
  posting: "unsent",
  mailbox: "mailbox",
  direct: "sent",
  taken: "sent",
  settled: "sent",
};

/** The id of the trace that these headers continue. */
export function traceIdIn(headers: Headers | undefined): string | undefined {
  return headers?.traceparent?.split("-")[1];
}

/** The oldest calls that one of this exchange's agents has made and that have not settled. */
export function awaitedBy(exchange: Exchange, source: string, most: number): AwaitedCall[] {
  const oldest = (callsBySource(exchange).get(source) ?? []).sort(([, a], [, b]) => a.number - b.number).slice(0, most);
  const now = Date.now();
  return oldest.map(([agent, { number, action, terms, stage, headers, madeAt }]) => {
    const id = terms.id ?? `${exchange.name}-${number}`;
    return {
      id,
      agent,
      action,
      phase: PHASES[stage.at],
      age: now - madeAt,
      parent: terms.parent,
      traceId: traceIdIn(headers),
    };
  });
}

type CallsBySource = Map<string, [target: string, call: Outgoing][]>;
const grouped = new WeakMap<Exchange, CallsBySource>();

/** Many agents of one process are asked together, so one pass over its calls serves a turn of the event loop. */
function callsBySource(exchange: Exchange): CallsBySource {
  const known = grouped.get(exchange);
  if (known) return known;
  const calls: CallsBySource = new Map();
  for (const link of exchange.bus.watchers) {
    if (!(link instanceof Link)) continue;
    for (const call of link.calls.values()) {
      const { source } = call.terms;
      // No code of the agent's waits for the search for cycles.
      if (source === undefined || call.action === "$waits") continue;
      if (!calls.has(source)) calls.set(source, []);
      calls.get(source)?.push([link.id, call]);
    }
  }
  grouped.set(exchange, calls);
  setImmediate(() => grouped.delete(exchange));
  return calls;
}

/**
 * A stopping run takes no calls, so it tells what it is doing on a subject of its own, until the function returned is
 * called. `describe` lists at most so many entries of each kind; they are cut down until the answer fits in a message.
 */
export function answerWhileStopping(
  { bus, subjects }: Exchange,
  id: string,
  run: string,
  describe: (most: number) => object,
): () => void {
  if (bus.failure) return () => {};
  const subscription = bus.subscribe(`${subjects.agent(id)}.${run}`, ({ reply }) => {
    if (!reply || !subjects.allowsReply(reply)) return;
    for (const most of [1000, 100, 10, 1, 0]) {
      const answer = Buffer.from(JSON.stringify(describe(most)));
      if (answer.length <= bus.maxPayload) return void bus.publish(reply, answer);
    }
  });
  return () => subscription.unsubscribe();
}

/** What a stopping run says that it is doing, if it answers. */
export async function askStopping({ bus, subjects }: Exchange, { id, owner }: AgentRecord, timeout: number) {
  const answer = await bus.request(`${subjects.agent(id)}.${owner?.run}`, "", timeout);
  return typeof answer === "string" ? undefined : readJsonObject(answer.data);
}

/** Counts the letters of one mailbox, or of all, in one request, and gives the way to look an agent's number up. */
export async function countMail({ stores }: Exchange, only?: AgentRecord): Promise<(record: AgentRecord) => number> {
  const counts = await stores.mail.keys(only ? mailboxKey(only.id, only.mailbox) : "box.*.*");
  return ({ id, mailbox }) => counts.get(mailboxKey(id, mailbox)) ?? 0;
}

/** The oldest letters of a mailbox. They stay where they are. */
export async function peekMail({ stores: { mail } }: Exchange, record: AgentRecord, most: number) {
  const letters: WaitingLetter[] = [];
  for (let from = 1; letters.length < most; ) {
    const entries = await mail.range(mailboxKey(record.id, record.mailbox), from, most - letters.length);
    if (entries.length === 0) break;
    for (const entry of entries) {
      const bytes = await startOf(mail, entry);
      if (bytes) letters.push({ ...callIn(bytes, entry), headers: entry.headers, time: entry.time });
      from = entry.sequence + 1;
    }
  }
  return letters;
}

/** A large letter's head is in its first part, so the arguments need not be read. */
async function startOf(mail: Store, { parts, data }: Entry): Promise<Uint8Array | undefined> {
  return parts ? (await mail.last(`${parts.key}.0`))?.data : data;
}

function callIn(bytes: Uint8Array, { sequence }: Entry): Omit<WaitingLetter, "headers" | "time"> {
  try {
    const { from, call, action, terms } = readLetter(bytes);
    const peer = peerIn(from);
    return { id: terms.id ?? `${peer}-${call}`, action, source: terms.source ?? `client:${peer}`, terms };
  } catch {
    return { id: `unreadable-${sequence}`, terms: {} };
  }
}
