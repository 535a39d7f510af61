import { traceIdIn } from "../../wire/envelope.js";
import type { Exchange } from "../exchange.js";
import { CallRouter } from "./call-router.js";
import type { OutgoingCall, Stage } from "./outgoing-call.js";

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

type CallsBySource = Map<string, [target: string, call: OutgoingCall][]>;

const grouped = new WeakMap<Exchange, CallsBySource>();

/** Many agents of one process are asked together, so one pass over its calls serves a turn of the event loop. */
function callsBySource(exchange: Exchange): CallsBySource {
  const known = grouped.get(exchange);
  if (known) return known;
  const calls: CallsBySource = new Map();
  for (const link of exchange.transport.watchers) {
    if (!(link instanceof CallRouter)) continue;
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
