// Findings about agents that are not running or have crashed, and about their parked calls.
import { quote } from "../../wire/errors.js";
import type { AgentSnapshot, CrashHistory, SystemSnapshot } from "../../wire/health/snapshot.js";
import type { Candidate } from "./candidate.js";
import { holdsUp, type WaitGraph } from "./wait-graph.js";
import { argument, count, listed, processName, sentence, time } from "./wording.js";

/** A crash after which the agent runs again is an error at first, then a warning, and then no finding. */
const FRESH_CRASH = 60_000;
const RECENT_CRASH = 300_000;
const CRASH_LOOP = 3;
/** From this share of its bound on, a mailbox is filling. */
export const FILLING = 0.5;

export function judgeAbsence(snapshot: SystemSnapshot, graph: WaitGraph, patience: number): Candidate[] {
  return snapshot.agents.flatMap((agent) => {
    const found = agent.status === "lost" ? lost(agent, snapshot, graph) : crashed(agent, graph);
    return [found ?? offline(agent, snapshot, graph, patience), parked(agent)].filter((each) => each !== undefined);
  });
}

/** The calls that wait for an agent that does not run. */
function waitingFor({ id, mail }: AgentSnapshot, graph: WaitGraph) {
  const requests = graph.requestsTo(id);
  const calls = Math.max(mail?.count ?? 0, requests.length);
  const example = requests[0] ?? mail?.oldest;
  const held = graph.heldAt([id]);
  return {
    calls,
    age: Math.max(mail?.oldest?.age ?? 0, requests[0]?.age ?? 0),
    isAwaited: requests.length > 0 || mail?.oneWay === false,
    text: calls === 0 ? "" : ` ${count(calls, "call waits", "calls wait")} for it.${holdsUp(held)}`,
    held,
    names: { agent: id, action: example?.action, traceId: example?.traceId },
  };
}

function lost(agent: AgentSnapshot, { hosts }: SystemSnapshot, graph: WaitGraph): Candidate {
  const host = hosts.find(({ peer }) => peer === agent.host);
  const waiting = waitingFor(agent, graph);
  const restarts = agent.crashes ? ` It has had ${count(agent.crashes.restarts, "restart")}.` : "";
  const where = host ? processName(host) : "its process";
  return {
    kind: "lost",
    // Most likely a script that ended without closing its manager.
    severity: agent.ephemeral && waiting.calls === 0 ? "warning" : "error",
    message: `${quote(agent.id)} is lost: ${where} died without stopping it. It was killed, crashed, ran out of memory or is cut off.${restarts}${waiting.text}`,
    advice: `See that process's output, and start it again. To give the agent up: lyceum stop ${argument(agent.id)} --terminate`,
    ...waiting.names,
    weight: waiting.calls,
    subject: agent.host ?? agent.id,
  };
}

function crashed(agent: AgentSnapshot, graph: WaitGraph): Candidate | undefined {
  const { id, status, ending, crashes } = agent;
  const isDown = status === "offline" && (ending?.reason === "error" || ending?.reason === "lost");
  // The crash log has expired, or the agent ran in a release that keeps none.
  const last = crashes?.latest.at(-1) ?? (isDown && ending ? { ...ending, age: agent.statusAge } : undefined);
  const waiting = status === "online" ? undefined : waitingFor(agent, graph);
  if (!last || (last.age > RECENT_CRASH && !(isDown && (waiting?.calls || !agent.keyed)))) return undefined;

  const recent = crashes?.latest.filter(({ age }) => age <= RECENT_CRASH).length ?? 0;
  const isLoop = recent >= CRASH_LOOP;
  const what = isLoop ? `is in a crash loop, and last crashed ${time(last.age)} ago` : `crashed ${time(last.age)} ago`;
  const now = status === "online" ? "runs again" : ending?.gaveUp && !agent.keyed ? "has none left" : `is ${status}`;
  const restarts = crashes ? `It has had ${count(crashes.restarts, "restart")}, and ${now}.` : `It ${now}.`;
  const { cause, advice } = explain(last);
  return {
    kind: "crash",
    severity: isDown || isLoop || last.age < FRESH_CRASH ? "error" : "warning",
    message: `${quote(id)} ${what}: ${cause} ${restarts}${waiting?.text ?? ""}`,
    advice: isDown && !isLoop ? `${advice} Then launch it again.` : advice,
    ...waiting?.names,
    agent: id,
    weight: (waiting?.calls ?? 0) + recent,
    subject: `${agent.type} ${last.reason} ${"place" in last ? last.place : ""}`,
  };
}

function explain({ error, place }: Pick<CrashHistory["latest"][number], "error" | "place">) {
  const memory = "Look for what it keeps, or raise --max-old-space-size.";
  if (error === undefined) {
    const cause = "its process died without stopping it. It was killed, crashed or ran out of memory.";
    return { cause, advice: "See that process's output, and the system's log." };
  }
  if (/heap out of memory|reaching memory limit/.test(error)) {
    return { cause: `it ran out of memory. ${sentence(error)}`, advice: memory };
  }
  if (/killed by SIGABRT|exited with code 134/.test(error)) {
    return { cause: `${sentence(error)} That is how Node ends when it is out of memory.`, advice: memory };
  }
  if (/killed by SIG/.test(error)) {
    return { cause: sentence(error), advice: "Find what sent the signal. The system's log shows if the kernel did." };
  }
  const cause = place === undefined ? sentence(error) : `${sentence(error)} That was thrown in ${place}.`;
  return { cause, advice: "Mend the cause, or catch the error. The agent's log has the stack." };
}

function offline(
  agent: AgentSnapshot,
  { maxMailbox }: SystemSnapshot,
  graph: WaitGraph,
  patience: number,
): Candidate | undefined {
  const { id, type, status, statusAge, ending, keyed, mail } = agent;
  if (status !== "offline") return undefined;
  const waiting = waitingFor(agent, graph);
  const isFilling = (mail?.count ?? 0) >= FILLING * maxMailbox;
  if (waiting.calls === 0 || (!isFilling && Math.min(statusAge, waiting.age) < patience)) return undefined;
  const why = keyed ? `no host of ${type} has started it` : (ending?.reason ?? "never launched");
  const mailbox = mail && (isFilling || !waiting.isAwaited);
  const filled = mailbox ? ` Its mailbox holds ${mail.count} of at most ${maxMailbox} (limits.maxMailbox).` : "";
  const held =
    waiting.held.roots.length > 0
      ? ` ${waiting.calls === 1 ? "That holds" : "They hold"} up ${listed(waiting.held.roots)}.`
      : "";
  const start = keyed ? "Serve the type, with manager.serve() or lyceum serve --keyed" : "Launch it";
  return {
    kind: isFilling ? "mailbox" : "offline",
    // Leaving one-way messages for an agent that runs later is a proper use of its mailbox.
    severity: waiting.isAwaited || isFilling ? "error" : "warning",
    message: `${count(waiting.calls, "call waits", "calls wait")} for ${quote(id)}, which has been offline for ${time(statusAge)} (${why}).${filled}${held}`,
    advice: `${start}, or fail ${waiting.calls === 1 ? "the call" : "them"} with: lyceum stop ${argument(id)} --terminate`,
    ...waiting.names,
    weight: waiting.calls + waiting.held.count,
    subject: keyed ? type : undefined,
  };
}

function parked({ id, type, parked: calls }: AgentSnapshot): Candidate | undefined {
  if (!calls) return undefined;
  return {
    kind: "parked",
    severity: "error",
    message: `${quote(id)} has ${count(calls.count, "parked call")}, which will not run until someone retries: ${sentence(calls.reason)}`,
    advice: `Mend the cause, then list, retry or drop with: lyceum parked ${argument(id)}`,
    agent: id,
    traceId: calls.traceId,
    weight: calls.count,
    subject: type,
  };
}
