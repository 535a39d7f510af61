// Works out which types of agent call which, for the viewer's map.
import type { LiveOverview } from "../live-model.js";
import type { AgentMap, Trace, TraceSpan } from "../model.js";
import { endOf, groupBy, textOf } from "./tree.js";

const [AGENT, TYPE, SOURCE] = ["lyceum.agent.id", "lyceum.agent.type", "lyceum.call.source"];

/** The value below which a share of some sorted values lie. */
export function percentile(sorted: number[], share: number): number {
  return sorted[Math.ceil(share * sorted.length) - 1] ?? 0;
}

/** The name of a caller that is no agent and has sent no span, such as `lyceum call` without telemetry. */
const UNTRACED = "untraced caller";

type MapNode = AgentMap["nodes"][number];

/** One end of a call. `member` tells the instances of a node apart. */
interface End extends Pick<MapNode, "kind" | "name"> {
  member?: string;
}

interface MappedCall {
  from: End;
  to: End;
  action: string;
  /** `passed-on` is a failure with the error of a call that its action made. */
  outcome: "ok" | "failed" | "passed-on" | "waiting";
  start: number;
  time: number;
}

const idOf = ({ kind, name }: End) => `${kind}:${name}`;
const hasEnded = ({ status }: TraceSpan) => status === "ok" || status === "error";
const isCalling = ({ kind }: TraceSpan) => kind === "client" || kind === "producer";

/** What each agent and each client goes by on the map: its type, or its service. */
function namesIn(traces: Trace[]): Map<string, string> {
  const names = new Map<string, string>();
  for (const { spans, processes } of traces) {
    for (const span of spans) {
      const [agent, type, source] = [textOf(span, AGENT), textOf(span, TYPE), textOf(span, SOURCE)];
      // A call that never reached its agent may not know the type.
      if (agent && type && (type !== "Agent" || !names.has(agent))) names.set(agent, type);
      const service = isCalling(span) && hasEnded(span) && processes[span.process]?.service;
      if (service && source?.startsWith("client:")) names.set(source, service);
    }
  }
  return names;
}

function* callsIn({ spans, processes, start }: Trace, names: Map<string, string>): Generator<MappedCall> {
  const byId = new Map(spans.map((span) => [span.id, span]));
  const failures = new Set(
    spans.map((span) => isCalling(span) && span.error && `${span.parentId} ${span.error.message}`),
  );
  for (const span of spans) {
    const agent = textOf(span, AGENT);
    if (!agent || span.kind === "internal" || !textOf(span, "lyceum.call.id")) continue;
    // A call counts once: by its caller's span, or else by the agent's, as when the caller is not instrumented.
    const parent = byId.get(span.parentId ?? "");
    if (!isCalling(span) && parent?.call) continue;
    const server = isCalling(span) ? byId.get(span.call?.serverId ?? "") : span;
    if (![span, server].some((side) => side && hasEnded(side))) continue;
    const source = textOf(span, SOURCE) ?? "client:";
    const service = (isCalling(span) && processes[span.process]?.service) || names.get(source) || UNTRACED;
    const isPassedOn = server?.error && failures.has(`${server.id} ${server.error.message}`);
    yield {
      from: source.startsWith("client:")
        ? { kind: "client", name: service, member: source }
        : { kind: "agent", name: names.get(source) ?? source, member: source },
      to: { kind: "agent", name: names.get(agent) ?? agent, member: agent },
      action: span.name.slice(span.name.indexOf("/") + 1),
      outcome: isPassedOn ? "passed-on" : span.status === "error" || server?.status === "error" ? "failed" : "ok",
      start: start + span.start,
      time: span.kind === "producer" && server ? endOf(server) - span.start : span.duration,
    };
  }
}

function edgeOf(group: MappedCall[]): AgentMap["edges"][number] {
  const { from, to } = group[0] as MappedCall;
  const ended = group.filter(({ outcome }) => outcome !== "waiting");
  const times = ended.map(({ time }) => time).sort((a, b) => a - b);
  return {
    from: idOf(from),
    to: idOf(to),
    actions: [...new Set(group.map(({ action }) => action))].sort(),
    calls: ended.length,
    errors: ended.filter(({ outcome }) => outcome !== "ok").length,
    p50: percentile(times, 0.5),
    p95: percentile(times, 0.95),
    waiting: group.length - ended.length || undefined,
  };
}

/**
 * Sums up the calls in some traces by the types of caller and agent. A caller that is no agent goes by its service.
 * `live` adds what no span can tell: the calls that hang, and the agents that they hang on.
 */
export function mapAgents(traces: Trace[], live?: Pick<LiveOverview, "troubles" | "waits">): AgentMap {
  const names = namesIn(traces);
  const found = traces.flatMap((trace) => [...callsIn(trace, names)]);
  // An agent's span often comes before its caller's. That must not add a client to those that the agent is known to have.
  const withClients = new Set(found.map(({ from, to }) => from.kind === "client" && from.name !== UNTRACED && to.name));
  const ended = found.filter(({ from, to }) => from.name !== UNTRACED || !withClients.has(to.name));
  const typed = (name: string): End => ({ kind: "agent", name: names.get(name) ?? name });
  const waiting = (live?.waits ?? []).map(({ from, to, action }): MappedCall => {
    return { from: typed(from), to: typed(to), action, outcome: "waiting", start: 0, time: 0 };
  });
  const calls = [...ended, ...waiting];

  const troubles = new Map<string, MapNode["trouble"]>();
  for (const { to, outcome } of ended) if (outcome === "failed") troubles.set(idOf(to), "failing");
  // The worst finding comes first.
  for (const { type, trouble } of live?.troubles.toReversed() ?? []) troubles.set(idOf(typed(type)), trouble);
  const ends = [
    ...calls.flatMap(({ from, to }) => [from, to]),
    ...(live?.troubles ?? []).map(({ type }) => typed(type)),
  ];
  const nodes = [...groupBy(ends, idOf)].map(([id, group]): MapNode => {
    const { name, kind } = group[0] as End;
    const instances = new Set(group.flatMap(({ member }) => member ?? [])).size || 1;
    return { id, name, kind, instances, trouble: troubles.get(id) };
  });
  const edges = [...groupBy(calls, ({ from, to }) => JSON.stringify([idOf(from), idOf(to)])).values()].map(edgeOf);
  const first = ended.reduce((least, { start }) => Math.min(least, start), Number.POSITIVE_INFINITY);
  const last = ended.reduce((most, { start, time }) => Math.max(most, start + time), Number.NEGATIVE_INFINITY);
  return {
    traces: traces.length,
    window: Math.max(0, last - first),
    nodes,
    edges: edges.sort((a, b) => b.calls - a.calls),
  };
}
