// Collects the calls that have not ended, from agents, mailboxes and callers, and arranges them in trees.
import type { Exchange } from "../../src/exchange/exchange.js";
import type { AwaitedCall } from "../../src/exchange/outbound/awaited-calls.js";
import { peekMail } from "../../src/exchange/registry/mail-inspection.js";
import type { Work } from "../../src/runtime/lifecycle/inspection.js";
import { traceIdIn } from "../../src/wire/envelope.js";
import type { InspectedAgent } from "./agent-inspection.js";

/** Work that has not ended: at its agent, in that agent's mailbox, or known only to its caller. */
export interface OpenCall extends Omit<Work, "phase"> {
  agent: string;
  phase: Work["phase"] | AwaitedCall["phase"];
}

/**
 * A call in its tree. For each step from the root down to the call, `lasts` tells whether that step led to a last
 * child. The tree's branches are drawn from it.
 */
export interface PlacedCall {
  call: OpenCall;
  root: OpenCall;
  lasts: boolean[];
}

/** How many mailboxes are read at once. */
const AT_ONCE = 50;

const BACKGROUND_PHASES = ["hook", "loop", "timer", "event"];

const key = (agent: string | undefined, id: string | undefined) => JSON.stringify([agent, id]);

/** A filter that lets through the first `limit` of each group. */
function firstOfEach<T>(limit: number, groupOf: (item: T) => unknown): (item: T) => boolean {
  const counts = new Map<unknown, number>();
  return (item) => {
    const count = (counts.get(groupOf(item)) ?? 0) + 1;
    counts.set(groupOf(item), count);
    return count <= limit;
  };
}

/** The oldest calls of each agent, at most `limit` in each phase, and by agent the number of those left out. */
export async function openCalls(exchange: Exchange, inspected: InspectedAgent[], limit: number) {
  const now = Date.now();
  const found = [];
  for (let start = 0; start < inspected.length; start += AT_ONCE) {
    const batch = inspected.slice(start, start + AT_ONCE);
    found.push(...(await Promise.all(batch.map((each) => callsAt(exchange, each, limit, now)))));
  }
  const listed = found.flatMap(({ calls }) => calls);
  const unlisted = knownToCallers(inspected, listed, limit, now);
  const omitted = new Map(found.map(({ agent, omitted }) => [agent, omitted]));
  for (const { agent } of unlisted) omitted.set(agent, Math.max(0, (omitted.get(agent) ?? 0) - 1));

  // A loop is always running, so it is listed only while it waits for a call or holds up a stop.
  const calls = [...listed, ...unlisted];
  const parents = new Set(calls.map(({ source, parent }) => key(source, parent)));
  const stopping = new Set(inspected.flatMap(({ condition, record }) => (condition === "stopping" ? record.id : [])));
  const isWorthListing = ({ phase, agent, id }: OpenCall) =>
    phase !== "loop" || stopping.has(agent) || parents.has(key(agent, id));
  return { calls: calls.filter(isWorthListing), omitted };
}

/** The calls that listed work waits for, but that their own agents did not list. */
function knownToCallers(inspected: InspectedAgent[], listed: OpenCall[], limit: number, now: number): OpenCall[] {
  const known = new Set(listed.map(({ agent, id }) => key(agent, id)));
  const types = new Map(inspected.map(({ record }) => [record.id, record.type]));
  return inspected.flatMap(({ record: { id: source }, inspection }) =>
    (inspection?.awaited ?? [])
      .filter(firstOfEach(limit, ({ parent }) => parent))
      .filter(({ agent, id, parent }) => !known.has(key(agent, id)) && (!parent || known.has(key(source, parent))))
      .map(({ action, age, ...call }) => ({
        ...call,
        age: age + now - (inspection?.at ?? now),
        method: `${types.get(call.agent) ?? "?"}/${action}`,
        source,
      })),
  );
}

/** What an agent lists and what lies in its mailbox, with their ages at `now`. */
async function callsAt(exchange: Exchange, { record, inspection, mail }: InspectedAgent, limit: number, now: number) {
  const { id: agent, type } = record;
  const known = inspection?.calls ?? [];
  const calls: OpenCall[] = known
    .filter(firstOfEach(limit, ({ id, phase }) => (BACKGROUND_PHASES.includes(phase) ? id : phase)))
    .map((call) => ({
      ...call,
      age: call.age + now - (inspection?.at ?? now),
      agent,
      source: call.source || undefined,
    }));

  // A durable call stays in the mailbox while it runs.
  const started = new Set(known.filter(({ phase }) => phase !== "queued").map(({ id }) => id));
  const messages = mail > 0 ? await peekMail(exchange, record, Math.min(mail, limit + started.size)) : [];
  const waiting = messages.filter(({ id }) => !started.has(id));
  for (const { id, action = "?", source, terms, headers, time } of waiting.slice(0, limit)) {
    const age = Math.max(0, now - time);
    const traceId = traceIdIn(headers);
    calls.push({
      id,
      agent,
      method: `${type}/${action}`,
      source,
      phase: "mailbox",
      age,
      traceId,
      parent: terms.parent,
    });
  }

  const held = inspection ? inspection.running + inspection.queued + inspection.tasks : 0;
  const uncounted = known.filter(({ phase }) => phase === "committing" || BACKGROUND_PHASES.includes(phase)).length;
  const mailed = messages.length < mail && waiting.length < limit ? messages.length : mail;
  const total = held + uncounted + mailed - (messages.length - waiting.length);
  return { agent, calls, omitted: Math.max(0, total - calls.length) };
}

/** The calls with each one below the call that waits for it, oldest first. */
export function arrange(calls: OpenCall[]): PlacedCall[] {
  const oldestFirst = calls.toSorted((a, b) => b.age - a.age);
  const ids = new Set(calls.map(({ agent, id }) => key(agent, id)));
  const children = new Map<string, OpenCall[]>();
  const roots: OpenCall[] = [];
  for (const call of oldestFirst) {
    const parent = key(call.source, call.parent);
    if (!ids.has(parent)) roots.push(call);
    else if (children.has(parent)) children.get(parent)?.push(call);
    else children.set(parent, [call]);
  }

  const placed = new Map<OpenCall, PlacedCall>();
  // Callers choose ids, so calls can be each other's parents. Those have no root, and come last.
  for (const root of [...roots, ...oldestFirst]) {
    const pending: PlacedCall[] = [{ call: root, root, lasts: [] }];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { call, lasts } = next;
      if (placed.has(call)) continue;
      placed.set(call, next);
      const below = (children.get(key(call.agent, call.id)) ?? []).filter((child) => !placed.has(child));
      for (const [index, child] of below.reverse().entries()) {
        pending.push({ call: child, root, lasts: [...lasts, index === 0] });
      }
    }
  }
  return [...placed.values()];
}
