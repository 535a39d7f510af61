// Works out which types of agent call which, for the viewer's map.
import type { AgentMap, Trace, TraceSpan } from "../model.js";
import { endOf, groupBy, textOf } from "./tree.js";

const [AGENT, TYPE] = ["lyceum.agent.id", "lyceum.agent.type"];

/** The value below which a share of some sorted values lie. */
export function percentile(sorted: number[], share: number): number {
  return sorted[Math.ceil(share * sorted.length) - 1] ?? 0;
}

/** Sums up the calls in some traces by the types of caller and agent. A caller that is no agent goes by its service. */
export function mapAgents(traces: Trace[]): AgentMap {
  const types = new Map<string | undefined, string>();
  for (const span of traces.flatMap(({ spans }) => spans)) {
    const [agent, type] = [textOf(span, AGENT), textOf(span, TYPE)];
    if (agent && type) types.set(agent, type);
  }
  const nodes = new Map<string, { name: string; kind: "agent" | "client"; members: Set<string> }>();
  const node = (kind: "agent" | "client", name: string, member: string) => {
    const id = `${kind}:${name}`;
    if (!nodes.get(id)?.members.add(member)) nodes.set(id, { name, kind, members: new Set([member]) });
    return id;
  };

  const calls: { from: string; to: string; span: TraceSpan; failed: boolean; time: number }[] = [];
  let [first, last] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const { spans, processes, start } of traces) {
    const byId = new Map(spans.map((span) => [span.id, span]));
    for (const span of spans) {
      const agent = textOf(span, AGENT);
      if (!agent || span.kind === "internal" || !textOf(span, "lyceum.call.id")) continue;
      const calling = span.kind === "client" || span.kind === "producer";
      // A call counts once: by its caller's span, or else by the agent's, as when the caller is not instrumented.
      if (!calling && byId.get(span.parentId ?? "")?.call) continue;
      const server = byId.get(span.call?.serverId ?? "");
      const source = textOf(span, "lyceum.call.source") ?? "client:";
      const service = (calling && processes[span.process]?.service) || "unknown";
      calls.push({
        from: source.startsWith("client:")
          ? node("client", service, source)
          : node("agent", types.get(source) ?? source, source),
        to: node("agent", types.get(agent) ?? agent, agent),
        span,
        failed: span.status === "error" || server?.status === "error",
        time: span.kind === "producer" && server ? endOf(server) - span.start : span.duration,
      });
      first = Math.min(first, start + span.start);
      last = Math.max(last, start + endOf(span));
    }
  }

  const edges = [...groupBy(calls, ({ from, to }) => JSON.stringify([from, to])).values()].map((group) => {
    const { from, to } = group[0] as (typeof calls)[number];
    const times = group.map(({ time }) => time).sort((a, b) => a - b);
    const actions = [...new Set(group.map(({ span }) => span.name.slice(span.name.indexOf("/") + 1)))].sort();
    const errors = group.filter(({ failed }) => failed).length;
    return {
      from,
      to,
      actions,
      calls: group.length,
      errors,
      p50: percentile(times, 0.5),
      p95: percentile(times, 0.95),
    };
  });
  return {
    traces: traces.length,
    window: Math.max(0, last - first),
    nodes: [...nodes].map(([id, { name, kind, members }]) => ({ id, name, kind, instances: members.size })),
    edges: edges.sort((a, b) => b.calls - a.calls),
  };
}
