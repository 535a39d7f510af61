// Corrects for clocks that disagree, using the calls between their processes as evidence.
import type { Trace, TraceSpan } from "../model.js";
import { answered, pairs, waited } from "./calls.js";
import { endOf } from "./tree.js";

/** The least and the most that may be added to one clock for its calls to agree with another. */
interface Range {
  low: number;
  high: number;
}

/**
 * The shifts of the server's clock under which the call is served after it was made, and its reply arrives after it was
 * sent.
 */
function allowed(caller: TraceSpan, server: TraceSpan): Range {
  const low = caller.start - server.start;
  return { low, high: answered(caller, server) ? endOf(caller) - endOf(server) : Number.POSITIVE_INFINITY };
}

/**
 * Chooses a shift from the allowed range. It is zero if that is allowed, so that work which was merely late stays late.
 * Otherwise the call and its reply are assumed to take equally long in transit.
 */
function choose({ low, high }: Range, likely: Range): number {
  if (low <= 0 && high >= 0) return 0;
  if (!Number.isFinite(high)) return Math.max(low, likely.low);
  if (!Number.isFinite(low)) return Math.min(high, likely.high);
  return likely.low <= likely.high ? (likely.low + likely.high) / 2 : (low + high) / 2;
}

/** Aligns clocks, outwards from that of the root span. `clocks` names the clock of each process. */
function align(trace: Trace, clocks: string[]): void {
  const neighbours = new Map<string, Map<string, { hard: Range; likely: Range }>>();
  const narrow = (a: Range, b = a) => ({ low: Math.max(a.low, b.low), high: Math.min(a.high, b.high) });
  const flip = ({ low, high }: Range) => ({ low: -high, high: -low });
  const constrain = (from: string, to: string, hard: Range, likely: Range) => {
    const ranges = neighbours.get(from) ?? new Map();
    const known = ranges.get(to);
    neighbours.set(from, ranges.set(to, { hard: narrow(hard, known?.hard), likely: narrow(likely, known?.likely) }));
  };
  for (const [caller, server] of pairs(trace.spans)) {
    const [from, to] = [clocks[caller.process] as string, clocks[server.process] as string];
    if (from === to) continue;
    const hard = allowed(caller, server);
    // The mailbox time is itself measured across clocks, so it guides a correction but never causes one.
    const likely = { low: Math.min(hard.low + waited(server, "mailbox"), hard.high), high: hard.high };
    constrain(from, to, hard, likely);
    constrain(to, from, flip(hard), flip(likely));
  }
  if (neighbours.size === 0) return;

  const ids = new Set(trace.spans.map(({ id }) => id));
  const rank = ({ parentId }: TraceSpan) => (parentId === undefined ? 0 : ids.has(parentId) ? 2 : 1);
  const shifts = new Map<string, number>();
  for (const span of trace.spans.toSorted((a, b) => rank(a) - rank(b) || a.start - b.start)) {
    const first = clocks[span.process] as string;
    if (shifts.has(first)) continue;
    shifts.set(first, 0);
    const queue = [first];
    for (const from of queue) {
      const base = shifts.get(from) as number;
      const moved = ({ low, high }: Range) => ({ low: low + base, high: high + base });
      for (const [to, { hard, likely }] of neighbours.get(from) ?? []) {
        if (shifts.has(to)) continue;
        shifts.set(to, choose(moved(hard), moved(likely)));
        queue.push(to);
      }
    }
  }

  const byProcess = clocks.map((clock) => Math.round((shifts.get(clock) ?? 0) * 1000) / 1000);
  trace.processes.forEach((process, index) => {
    process.skew += byProcess[index] as number;
  });
  for (const span of trace.spans) {
    span.start += byProcess[span.process] as number;
    for (const event of span.events) event.time += byProcess[span.process] as number;
  }
  for (const log of trace.logs) log.time += byProcess[log.process] as number;
}

/** Shifts the times of hosts whose clocks contradict the calls between them, and then of single processes. */
export function correctSkew(trace: Trace): void {
  const processes = trace.processes.map((_, index) => `process ${index}`);
  const hosts = trace.processes.map(({ host }, index) => (host ? `host ${host}` : `process ${index}`));
  align(trace, hosts);
  align(trace, processes);
}
