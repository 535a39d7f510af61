// Takes from the doctor's examination what the viewer adds to its banner, its trace list, its map and its actions.
import type { LiveOverview } from "../../collector/live-model.js";
import type { Examination, FindingKind } from "../../src/wire/health/diagnosis.js";

const TROUBLES: Partial<Record<FindingKind, "failing" | "stuck">> = {
  blocked: "stuck",
  offline: "stuck",
  lost: "stuck",
  deadlock: "stuck",
  stuck: "stuck",
  queue: "stuck",
  crash: "failing",
  failing: "failing",
  parked: "failing",
};

/** A call that has been open for this many milliseconds is drawn on the map as waiting. */
const LONG_WAIT = 2000;

export function overviewOf({ diagnosis, actions, snapshot }: Examination): LiveOverview {
  const { namespace, at, agents, hosts } = snapshot;
  const known = [
    ...hosts.flatMap(({ actions }) => actions.map(({ agent, type }) => [agent, type] as const)),
    ...agents.map(({ id, type }) => [id, type] as const),
  ];
  const types = new Map(known.filter(([id, type]) => id && type));
  const active = agents.flatMap(({ activity }) => activity ?? []);
  return {
    namespace,
    findings: diagnosis.findings,
    partial: diagnosis.partial ?? [],
    actions: actions.map(({ type, action, calls, rate, errors, p50, p99, split }) => {
      return { name: `${type}/${action}`, source: "hosts", calls, rate, errors, p50, p99, split };
    }),
    openRoots: active
      .flatMap(({ calls }) => calls)
      .flatMap(({ traceId, method, age }) => (traceId ? { traceId, name: method, start: at - age } : [])),
    troubles: diagnosis.findings.flatMap(({ kind, agent }) => {
      const [type, trouble] = [types.get(agent), TROUBLES[kind]];
      return type && trouble ? { type, trouble } : [];
    }),
    waits: active.flatMap(({ type, awaited = [] }) =>
      awaited
        .filter(({ age }) => age >= LONG_WAIT)
        .map(({ agent, action, age, traceId }) => ({
          from: type,
          to: types.get(agent) ?? agent,
          action,
          agent,
          start: at - age,
          traceId,
        })),
    ),
  };
}
