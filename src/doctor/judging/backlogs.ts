// Findings about running agents that take calls more slowly than they come.
import { quote } from "../../wire/errors.js";
import type { AgentActivity, Period } from "../../wire/health/host-report.js";
import type { AgentSnapshot, SystemSnapshot } from "../../wire/health/snapshot.js";
import { FILLING } from "./absent-agents.js";
import type { Candidate } from "./candidate.js";
import type { FailureRun } from "./failing-actions.js";
import { holdsUp, type WaitGraph } from "./wait-graph.js";
import { actionIn, count, time } from "./wording.js";

/** A queue that grows is a finding from the first wait on, and any queue from the second. */
const WAIT_IF_GROWING = 1000;
const LONG_WAIT = 5000;
/** Growth is judged against the queue as it was this long ago. */
const EARLIER = { least: 3000, most: 15_000 };

export function judgeBacklog(agent: AgentSnapshot, snapshot: SystemSnapshot, graph: WaitGraph): Candidate[] {
  const { id, activity, mail } = agent;
  if (agent.status !== "online" || !activity || activity.state !== "running") return [];
  const { queued, running, maxConcurrency } = activity;
  const mailed = mail?.oldest ? mail.count : 0;
  const front = activity.calls.find(({ phase }) => phase === "queued");
  const wait = Math.max(front?.age ?? 0, mail?.oldest?.age ?? 0);
  const earlier = earlierPeriod(agent, snapshot);
  const isGrowing = earlier !== undefined && queued > 1.02 * earlier.backlog + 3;
  const isFilling = mailed >= FILLING * snapshot.maxMailbox;
  const isBound = maxConcurrency !== undefined && running >= maxConcurrency;
  // Mail that waited for a stopped agent is old, though the agent may be working it off at full speed.
  const waitHere = Math.max(front?.age ?? 0, Math.min(mail?.oldest?.age ?? 0, agent.statusAge));
  const isLong = waitHere >= (isGrowing ? WAIT_IF_GROWING : LONG_WAIT) && (isBound || queued > 0);
  if (!isLong && !isFilling) return [];

  const method = front?.method ?? `${agent.type}/${mail?.oldest?.action}`;
  const growth = isGrowing ? `, up from ${earlier.backlog} in ${time(earlier.lastAge)}` : "";
  const mailbox =
    mailed > 0 ? ` Its mailbox holds ${mailed} of at most ${snapshot.maxMailbox} (limits.maxMailbox).` : "";
  const bound = isBound ? ` It runs ${running} at a time (maxConcurrency: ${maxConcurrency}).` : "";
  return [
    {
      kind: isFilling ? "mailbox" : "queue",
      severity: isGrowing || isFilling ? "error" : "warning",
      message: `${count(queued + mailed, "call waits", "calls wait")} in the queue of ${quote(id)}${growth}, the oldest for ${time(wait)} (${method}).${bound}${mailbox}${holdsUp(graph.heldAt([id]))}`,
      advice: adviceFor(activity),
      agent: id,
      action: actionIn(method),
      traceId: front?.traceId ?? mail?.oldest?.traceId,
      weight: queued + mailed,
      subject: agent.type,
    },
  ];
}

/** An agent whose queue is at its bound refuses calls, so that the queue neither grows nor gets old. */
export function judgeRefusals(run: FailureRun, { agents }: SystemSnapshot): Candidate[] {
  if (run.kind !== "overloaded") return [];
  const activity = agents.find(({ id }) => id === run.agent)?.activity;
  const bounds = activity
    ? ` Its queue holds ${activity.queued} (maxQueue: ${activity.maxQueue ?? "none"}, maxConcurrency: ${activity.maxConcurrency ?? "none"}).`
    : "";
  return [
    {
      kind: "queue",
      severity: "error",
      message: `${quote(run.agent)} is overloaded, and has refused ${run.count} of ${count(run.calls, "call")} to ${run.method}.${bounds}`,
      advice: "Raise maxConcurrency or maxQueue, or share the calls among several agents with find().",
      agent: run.agent,
      action: run.action,
      traceId: run.traceId,
      weight: run.count,
      subject: run.method.slice(0, -run.action.length - 1),
    },
  ];
}

/** Where agents share their figures, nothing tells whose queue was noted. */
function earlierPeriod({ id, host }: AgentSnapshot, { hosts }: SystemSnapshot): Period | undefined {
  const histories = hosts.find(({ peer }) => peer === host)?.actions.filter(({ agent }) => agent === id) ?? [];
  const periods = histories.flatMap((history) => history.periods);
  const earlier = periods.filter(({ lastAge }) => lastAge >= EARLIER.least && lastAge <= EARLIER.most);
  // The longest queue among them, since a burst that is being worked off is still longer than the queue before it.
  return earlier.sort((a, b) => b.backlog - a.backlog)[0];
}

function adviceFor({ maxConcurrency }: AgentActivity): string {
  const share = "share the calls among several agents with find()";
  return maxConcurrency === undefined ? `Send fewer calls, or ${share}.` : `Raise maxConcurrency, or ${share}.`;
}
