// Findings about event loops that are blocked now or block now and then. They name the code that blocks.
import { quote } from "../../wire/errors.js";
import { placeIn } from "../../wire/health/code-place.js";
import type { HostSnapshot, LoopStall, SystemSnapshot } from "../../wire/health/snapshot.js";
import type { Candidate } from "./candidate.js";
import { holdsUp, type WaitGraph } from "./wait-graph.js";
import { actionIn, capitalised, hostName, listed, processName, time } from "./wording.js";

const RECENT = 60_000;
/** A stall that has not come again is only a warning after this time. */
const FRESH = 15_000;
/** An agent that has a thread or process to itself may compute there, and so gets longer. */
const LONG_AMONG_OTHERS = 1000;
const LONG_ALONE = 5000;
/** A busy machine causes a short stall here and there. This many in the same code are that code's doing. */
const REPEATED = 3;
const REPEATED_IF_LONGER = { times: 2, ms: 500 };

const ADVICE = 'Move that work to offload(), or give the agent a "thread" or "process" executor of its own.';

/** The agents on a host that the snapshot has anything about. */
export function agentsOn({ peer, agents }: HostSnapshot, snapshot: SystemSnapshot): string[] {
  return [...new Set([...agents, ...snapshot.agents.filter(({ host }) => host === peer).map(({ id }) => id)])];
}

export function judgeLoop(host: HostSnapshot, snapshot: SystemSnapshot, graph: WaitGraph): Candidate[] {
  const byCode = new Map<string, LoopStall[]>();
  for (const stall of host.stalls.filter(({ age }) => age <= RECENT)) {
    // A stall with no line of the user's is mostly a burst of calls, a starved machine or the loading of modules.
    const place = placeIn(stall.stack);
    const isLong = stall.ms >= LONG_ALONE && (stall.ongoing || stall.agent !== undefined);
    if (place === undefined && !isLong) continue;
    const code = stall.method ?? stall.agent ?? place ?? "";
    byCode.set(code, [...(byCode.get(code) ?? []), stall]);
  }
  const harmful = [...byCode.values()].filter((stalls) => isHarmful(stalls, host));
  if (harmful.length === 0 && (host.state !== "silent" || host.stalls.some(({ ongoing }) => ongoing))) return [];
  const explains = agentsOn(host, snapshot);
  const held = host.state === "silent" ? holdsUp(graph.heldAt(explains)) : "";
  if (harmful.length > 0) return harmful.map((stalls) => ({ ...blocked(stalls, host, held), explains }));
  const called = explains.flatMap((id) => graph.requestsTo(id))[0];
  return [
    {
      kind: "blocked",
      severity: "error",
      message: `${capitalised(hostName(host))} does not answer. Its event loop is blocked, or the process is frozen or cut off.${held}`,
      advice: "Look at that process and its machine. For Node, kill -USR1 PID opens the inspector on it.",
      agent: called?.agent ?? host.agents[0],
      action: called?.action,
      traceId: called?.traceId,
      weight: host.agentCount,
      explains,
    },
  ];
}

function isHarmful(stalls: LoopStall[], host: HostSnapshot): boolean {
  const isAlone = host.agentCount <= 1;
  // Code outside any agent often blocks once, as the program starts.
  const isOneOff = stalls.length === 1 && stalls[0]?.agent === undefined;
  const long = isAlone || (isOneOff && !stalls[0]?.ongoing) ? LONG_ALONE : LONG_AMONG_OTHERS;
  const lengths = stalls.map(({ ms }) => ms);
  if (lengths.some((ms) => ms >= long)) return true;
  const longer = lengths.filter((ms) => ms >= REPEATED_IF_LONGER.ms);
  return isAlone ? longer.length >= REPEATED : stalls.length >= REPEATED || longer.length >= REPEATED_IF_LONGER.times;
}

function blocked(stalls: LoopStall[], host: HostSnapshot, held: string): Candidate {
  const last = stalls.at(-1) as LoopStall;
  const { agent, method, traceId } = last;
  const action = method === undefined ? undefined : actionIn(method);
  const place = stalls.map(({ stack }) => placeIn(stack, action)).findLast((each) => each !== undefined);
  const lengths = stalls.map(({ ms }) => ms).sort((a, b) => a - b);
  const usual = lengths[lengths.length >> 1] as number;
  const isStillBlocked = last.ongoing && last.ms >= usual;
  const who = agent === undefined ? "Code outside any agent" : quote(agent);
  const whose = agent === undefined ? processName(host) : "its process";
  const times = stalls.length > 1 ? `${stalls.length} times` : `${time(last.age)} ago`;
  const what = isStillBlocked
    ? `has been blocking ${whose} for ${time(last.ms)}`
    : `blocked ${whose} for ${time(usual)}, ${times}`;
  const isNamed = action === undefined || place?.startsWith(`${action} `);
  const where = [place, isNamed ? undefined : method].filter(Boolean).join(", during ");
  const delayed = host.agents.filter((id) => id !== agent).map(quote);
  const others = Math.max(host.agentCount - (agent === undefined ? 0 : 1), delayed.length);
  const delays = delayed.length > 0 ? ` That delays ${listed(delayed, others)}.` : "";
  const isCurrent = stalls.length > 1 || last.age <= FRESH;
  const isSerious = (delayed.length > 0 && isCurrent) || (last.ongoing && last.ms >= LONG_ALONE);
  return {
    kind: "blocked",
    severity: isSerious ? "error" : "warning",
    message: `${who} ${what}${where && `, in ${where}`}.${delays}${held}`,
    advice: host.agentCount > 1 ? ADVICE : "Mend that code if it should be quick. Otherwise move it to offload().",
    agent,
    action,
    traceId,
    weight: lengths.reduce((sum, ms) => sum + ms),
    subject: `${method} ${place}`,
  };
}
