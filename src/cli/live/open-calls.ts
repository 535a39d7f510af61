import { peekMail } from "../../exchange/census.js";
import type { Exchange } from "../../exchange/exchange.js";
import type { CallInFlight } from "../../runtime/controls.js";
import type { Sighting } from "./survey.js";

/** A call that has not been answered: at its agent, or in that agent's mailbox. */
export interface OpenCall extends Omit<CallInFlight, "phase" | "source"> {
  agent: string;
  phase: CallInFlight["phase"] | "mailbox";
  source?: string | undefined;
}

/** A call in its tree. `lasts` tells for each step down from the root whether it was to the last child. */
export interface PlacedCall {
  call: OpenCall;
  root: OpenCall;
  lasts: boolean[];
}

/** An agent's oldest calls, at most `limit` in each phase, with their ages at `now`, and the number of those left out. */
export async function openCalls(
  exchange: Exchange,
  { record, inspection, mail }: Sighting,
  limit: number,
  now: number,
) {
  const { id: agent, type } = record;
  const known = inspection?.calls ?? [];
  const taken = new Map<string, number>();
  const calls: OpenCall[] = known
    .filter(({ phase }) => (taken.set(phase, (taken.get(phase) ?? 0) + 1).get(phase) as number) <= limit)
    .map((call) => ({
      ...call,
      age: call.age + now - (inspection?.at ?? now),
      agent,
      source: call.source || undefined,
    }));

  // A durable call stays in the mailbox while it runs.
  const started = new Set(known.filter(({ phase }) => phase !== "queued").map(({ id }) => id));
  const letters = mail > 0 ? await peekMail(exchange, record, Math.min(mail, limit + started.size)) : [];
  const waiting = letters.filter(({ id }) => !started.has(id));
  for (const { id, action = "?", source, terms, headers, time } of waiting.slice(0, limit)) {
    const age = Math.max(0, now - time);
    const traceId = headers?.traceparent?.split("-")[1];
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
  const committing = known.filter(({ phase }) => phase === "committing").length;
  const mailed = letters.length < mail && waiting.length < limit ? letters.length : mail;
  const total = held + committing + mailed - (letters.length - waiting.length);
  return { calls, omitted: Math.max(0, total - calls.length) };
}

/** The calls with each one below the call that waits for it, oldest first. */
export function arrange(calls: OpenCall[]): PlacedCall[] {
  const key = (agent: string | undefined, id: string | undefined) => JSON.stringify([agent, id]);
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
