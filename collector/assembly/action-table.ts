// Sums up the calls in some traces by action, for the viewer's table and its latency plot.
import type { ActionFigures, ActionTable, LatencyPoint, Trace, TraceSpan } from "../model.js";
import { percentile } from "./agent-map.js";
import { waited } from "./calls.js";
import { endOf, groupBy } from "./tree.js";

/** The most points in a plot. Of more calls, the failed and the slowest are kept, and an even sample of the rest. */
const MAX_POINTS = 600;

interface ServedCall extends LatencyPoint {
  name: string;
  split: ActionFigures["split"];
}

/** How long, within a span, at least one of the calls that it made was open. They are in order of start. */
function nestedTime(server: TraceSpan, calls: TraceSpan[]): number {
  let [total, reached] = [0, server.start];
  for (const call of calls) {
    const end = Math.min(endOf(call), endOf(server));
    total += Math.max(0, end - Math.max(reached, call.start));
    reached = Math.max(reached, end);
  }
  return total;
}

function servedCalls({ id: traceId, start, spans }: Trace): ServedCall[] {
  const byId = new Map(spans.map((span) => [span.id, span]));
  const made = groupBy(spans, (span) => span.kind === "client" && "lyceum.call.id" in span.attributes && span.parentId);
  return spans.flatMap((span) => {
    const { id: spanId, name, kind, status, duration, attributes } = span;
    const isServed = (kind === "server" || kind === "consumer") && "lyceum.call.id" in attributes;
    if (!isServed || (status !== "ok" && status !== "error")) return [];
    const [mailbox, queue, commit] = [waited(span, "mailbox"), waited(span, "queue"), waited(span, "commit")];
    const transit = byId.get(span.parentId ?? "")?.call?.transit ?? 0;
    const nested = nestedTime(span, made.get(spanId) ?? []);
    const split = { transit, mailbox, queue, own: Math.max(0, duration - queue - commit - nested), nested, commit };
    return {
      name,
      traceId,
      spanId,
      time: start + span.start - mailbox,
      ms: mailbox + duration,
      failed: status === "error",
      split,
    };
  });
}

function figuresOf(name: string, calls: ServedCall[], window: number): ActionFigures {
  const times = calls.map(({ ms }) => ms).sort((a, b) => a - b);
  const split = { transit: 0, mailbox: 0, queue: 0, own: 0, nested: 0, commit: 0 };
  for (const call of calls) {
    for (const part of Object.keys(split) as (keyof typeof split)[]) split[part] += call.split[part] / calls.length;
  }
  return {
    name,
    source: "traces",
    calls: calls.length,
    rate: calls.length / Math.max(1, window / 1000),
    errors: calls.filter(({ failed }) => failed).length,
    p50: percentile(times, 0.5),
    p99: percentile(times, 0.99),
    split,
  };
}

/** The figures of each action. Those that the hosts report are preferred, since no sampling has thinned them. */
export function tabulateActions(traces: Trace[], reported: ActionFigures[]): ActionFigures[] {
  const calls = traces.flatMap(servedCalls).sort((a, b) => a.time - b.time);
  const window = calls.reduce((end, { time, ms }) => Math.max(end, time + ms), 0) - (calls[0]?.time ?? 0);
  const traced = [...groupBy(calls, ({ name }) => name)].map(([name, group]) => figuresOf(name, group, window));
  // The hosts count streams, and do not time them.
  const untimed = reported.filter(({ p99 }) => p99 === 0);
  const timed = reported.filter(({ p99 }) => p99 > 0);
  const byName = new Map([...untimed, ...traced, ...timed].map((figures) => [figures.name, figures]));
  return [...byName.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** The calls of one action as points, oldest first. */
export function plotAction(traces: Trace[], action: string): ActionTable["points"] {
  const calls = traces.flatMap(servedCalls).filter(({ name }) => name === action);
  const share = MAX_POINTS / 4;
  const step = Math.ceil(calls.length / (MAX_POINTS / 2));
  const kept = new Set([
    ...calls.filter(({ failed }) => failed).slice(0, share),
    ...calls.toSorted((a, b) => b.ms - a.ms).slice(0, share),
    ...calls.filter((_, index) => calls.length <= MAX_POINTS || index % step === 0),
  ]);
  return [...kept].map(({ name: _, split: __, ...point }) => point).sort((a, b) => a.time - b.time);
}
