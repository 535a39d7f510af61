// Findings about calls that do not end: one at the end of a chain that waits for no other call, and circles of calls.
import { quote } from "../../wire/errors.js";
import type { OpenWork } from "../../wire/health/host-report.js";
import { sumOf } from "../../wire/health/periods.js";
import type { SystemSnapshot } from "../../wire/health/snapshot.js";
import type { Candidate } from "./candidate.js";
import { holdsUp, type WaitGraph, type WaitNode } from "./wait-graph.js";
import { actionIn, argument, count, time } from "./wording.js";

/** An action gets the doctor's patience if its usual time is known, and otherwise twice that. */
const KNOWN_AFTER_CALLS = 5;
/** It also gets this many times the longest that it has lately taken. */
const TIMES_LONGEST = 3;
const ONE_WAY_STUCK_AFTER = 60_000;
/** Agents break most deadlocks themselves, within this time. */
const DEADLOCKED_AFTER = 5000;

type WorkNode = WaitNode & { work: OpenWork };
/** By `Type/action`: how many calls have ended, and the longest own time among them. */
type Records = Map<string, { calls: number; longest: number }>;

export function judgeStuck(snapshot: SystemSnapshot, graph: WaitGraph, patience: number): Candidate[] {
  const records: Records = new Map();
  for (const { type, action, periods } of snapshot.hosts.flatMap(({ actions }) => actions)) {
    const { calls, slowest } = sumOf(periods);
    const before = records.get(`${type}/${action}`) ?? { calls: 0, longest: 0 };
    const longest = Math.max(before.longest, slowest?.own ?? 0);
    records.set(`${type}/${action}`, { calls: before.calls + calls, longest });
  }
  const reporting = new Set(snapshot.hosts.filter(({ state }) => state === "reporting").map(({ peer }) => peer));
  const isReported = ({ agent }: WaitNode) => reporting.has(agent.host as string);
  const groups = new Map<string, WorkNode[]>();
  for (const node of graph.nodes as WorkNode[]) {
    if (!node.work || node.isCalling || node.waitsFor.length > 0 || !isStuck(node, records, isReported, patience))
      continue;
    const key = JSON.stringify([node.agent.id, node.work.method, node.work.phase]);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)?.push(node);
  }
  return [...groups.values()].map((nodes) => stuck(nodes, records, graph));
}

function isStuck(node: WorkNode, records: Records, isReported: (node: WaitNode) => boolean, patience: number): boolean {
  const { phase, age, method, silentFor, unhurried } = node.work;
  // A commit may rightly wait for a running call that holds the state.
  if (phase === "committing") return age > 2 * patience && node.agent.activity?.running === 0;
  if (phase === "hook") return age > 2 * patience && node.waiters.length > 0;
  if (phase !== "running" || unhurried === "stream" || unhurried === "task") return false;
  if (!isReported(node)) {
    // Its own host does not say whether it is a stream. One that waits for it can.
    const isAwaitedPlainly = (waiter: WaitNode) =>
      isReported(waiter) && waiter.work?.phase === "running" && waiter.work.unhurried === undefined;
    return age > 2 * patience && node.waiters.some(isAwaitedPlainly);
  }
  const { calls = 0, longest = 0 } = records.get(method) ?? {};
  const unknown = unhurried === "one-way" && node.waiters.length === 0 ? ONE_WAY_STUCK_AFTER : 2 * patience;
  return (silentFor ?? 0) > Math.max(calls >= KNOWN_AFTER_CALLS ? patience : unknown, TIMES_LONGEST * longest);
}

function stuck(nodes: WorkNode[], records: Records, graph: WaitGraph): Candidate {
  const { agent, work } = nodes[0] as WorkNode;
  const held = graph.heldBy(nodes);
  const { calls = 0, longest = 0 } = records.get(work.method) ?? {};
  const which = `${work.method} of ${quote(agent.id)}`;
  const several = nodes.length > 1 ? ` in ${nodes.length} calls, the oldest` : "";
  const usual = calls >= KNOWN_AFTER_CALLS ? ` It took at most ${time(longest)} before.` : "";
  const holder = [...held.nodes].find((node) => node.agent === agent && node.work?.phase === "running");
  const circle = holder ? ` ${holder.work?.method} of the same agent waits for it, so this may be a deadlock.` : "";
  const isCommit = work.phase === "committing";
  const message = isCommit
    ? `${which} has waited ${time(work.age)} for its state to be stored.`
    : `${which} is stuck${several} for ${time(work.silentFor ?? work.age)}: it waits for no other agent, but for a promise that has not settled.${usual}${circle}`;
  return {
    kind: "stuck",
    severity: work.unhurried === "one-way" && held.count === 0 ? "warning" : "error",
    message: message + holdsUp(held),
    advice: isCommit
      ? "Look at the NATS server's log and disk."
      : `Find what it awaits, and give that a timeout or the call's signal. To see the calls: lyceum calls ${argument(agent.id)}`,
    agent: agent.id,
    action: actionIn(work.method),
    traceId: work.traceId,
    weight: nodes.length + held.count,
    subject: work.method,
  };
}

export function judgeDeadlocks(graph: WaitGraph): Candidate[] {
  const seen = new Set<WaitNode>();
  return graph.deadlocked().flatMap((start): Candidate[] => {
    const path: WaitNode[] = [];
    let node = start;
    for (; !seen.has(node); node = node.waitsFor[0] as WaitNode) {
      seen.add(node);
      path.push(node);
    }
    // A path that runs into an earlier one has led to a circle that is known.
    const circle = (path.includes(node) ? path.slice(path.indexOf(node)) : []).filter(({ work }) => work) as WorkNode[];
    const [first] = circle;
    if (!first || circle.some(({ work }) => work.age < DEADLOCKED_AFTER)) return [];
    const held = graph.heldBy(circle);
    const names = circle.map(({ agent, work }) => `${work.method} of ${quote(agent.id)}`);
    return [
      {
        kind: "deadlock",
        severity: "error",
        message: `A deadlock holds up ${count(held.count, "call")}. These wait for each other: ${names.join(" → ")}.`,
        advice: "Raise maxConcurrency, or use $send for a call that need not be awaited.",
        agent: first.agent.id,
        action: actionIn(first.work.method),
        traceId: first.work.traceId,
        weight: held.count,
        subject: circle
          .map(({ work }) => work.method)
          .sort()
          .join(),
        explains: circle.map(({ agent }) => agent.id),
      },
    ];
  });
}
