// Turns a snapshot into findings. It looks for causes first, and names a symptom, such as a queue or a timeout, only
// where no cause accounts for it. Nothing in this folder asks anything or reads a clock.
import type { Diagnosis } from "../../wire/health/diagnosis.js";
import type { HostSnapshot, SystemSnapshot } from "../../wire/health/snapshot.js";
import { judgeAbsence } from "./absent-agents.js";
import { judgeBacklog, judgeRefusals } from "./backlogs.js";
import { judgeLoop } from "./blocked-loops.js";
import { arrange, type Candidate } from "./candidate.js";
import { failureRuns, judgeOrigins, judgeUnexplained } from "./failing-actions.js";
import { judgeClock, judgeLink, judgeStore, judgeTelemetry } from "./infrastructure.js";
import { judgeSpeed } from "./slow-actions.js";
import { judgeDeadlocks, judgeStuck } from "./stuck-calls.js";
import { WaitGraph } from "./wait-graph.js";
import { capitalised, count, hostName } from "./wording.js";

/** An orderly restart is over sooner than this. */
const PATIENCE = 5000;
const HOSTS_NAMED = 10;

/** `patience` is how many milliseconds a call may wait for an absent agent, or be stuck, before that is a finding. */
export function judge(snapshot: SystemSnapshot, patience = PATIENCE): Diagnosis {
  const { hosts, agents, stores } = snapshot;
  const graph = new WaitGraph(agents);
  const failures = hosts.flatMap(({ actions }) => actions.flatMap(failureRuns));

  const delays = [
    ...judgeAbsence(snapshot, graph, patience),
    ...judgeDeadlocks(graph),
    ...judgeStuck(snapshot, graph, patience),
    ...hosts.flatMap((host) => judgeHost(host, snapshot, graph)),
  ];
  const isDelayed = explainedBy(delays, graph);
  const allBacklogs = [
    ...agents.flatMap((agent) => judgeBacklog(agent, snapshot, graph)),
    ...failures.flatMap((run) => judgeRefusals(run, snapshot)),
  ];
  // Of a chain of queues, only the last is a cause.
  const queuing = new Set(allBacklogs.map(({ agent }) => agent));
  const isBehindQueue = (id: string) =>
    [...graph.reachedFrom(id)].some((other) => queuing.has(other) && !graph.reachedFrom(other).has(id));
  const backlogs = allBacklogs.filter(({ agent }) => !isDelayed(agent as string) && !isBehindQueue(agent as string));

  const findings = arrange([
    ...delays,
    ...backlogs,
    ...judgeOrigins(failures),
    ...judgeUnexplained(failures, explainedBy([...delays, ...backlogs], graph)),
    ...stores.flatMap((store) => judgeStore(store, snapshot)),
    ...hosts.flatMap((host) => [...judgeClock(host), ...judgeTelemetry(host)]),
  ]);
  const partial = [...partialHosts(hosts), ...snapshot.omissions];
  return { version: 1, findings, ...(partial.length > 0 && { partial }) };
}

function judgeHost(host: HostSnapshot, snapshot: SystemSnapshot, graph: WaitGraph): Candidate[] {
  const blocked = judgeLoop(host, snapshot, graph);
  // An action that is slow because it blocks is named for that.
  const slow = host.actions
    .flatMap((history) => judgeSpeed(history, host.stalls, snapshot))
    .filter(({ agent, action }) => !blocked.some((each) => each.agent === agent && each.action === action));
  return [...blocked, ...slow, ...judgeLink(host, snapshot)];
}

/** Tells whether one of these findings is about an agent, or about one that it waits for. */
function explainedBy(causes: Candidate[], graph: WaitGraph): (agent: string) => boolean {
  const delaying = causes.filter(({ kind }) => kind !== "parked");
  const explained = new Set(delaying.flatMap(({ agent, explains = [] }) => [agent, ...explains]));
  return (agent) => [...graph.reachedFrom(agent)].some((id) => explained.has(id));
}

function partialHosts(hosts: HostSnapshot[]): string[] {
  const partial = hosts.filter(({ state }) => state === "partial");
  const limit = "can tell only part: its open calls, but not its times, errors, stalls, clock or telemetry";
  const notes = partial
    .slice(0, HOSTS_NAMED)
    .map((host) => `${capitalised(hostName(host))} is Python or an older release, and ${limit}.`);
  const more = partial.length - HOSTS_NAMED;
  return more > 0 ? [...notes, `The same goes for ${count(more, "other host")}.`] : notes;
}
