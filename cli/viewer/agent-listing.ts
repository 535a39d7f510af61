// Lists agents and their open calls for the viewer, from what `lyceum ps`, `lyceum calls` and `lyceum describe` use.
import type { AgentDetails, ListedAgent, LiveAgents } from "../../collector/live-model.js";
import type { Caller } from "../../src/handle/caller.js";
import type { Examination } from "../../src/wire/health/diagnosis.js";
import { type InspectedAgent, inspectAgents } from "../live/agent-inspection.js";
import { arrange, openCalls } from "../live/open-calls.js";

const MAX_AGENTS = 200;
/** The most calls that are listed of each agent in each phase, and in all. */
const [CALLS_OF_EACH, MAX_CALLS] = [10, 300];
/** How long an agent may be silent before it counts as blocked, in milliseconds. */
const TIMEOUT = 2000;

function toListedAgent({ record, condition, mail, inspection }: InspectedAgent, restarts = 0): ListedAgent {
  const { id, type, owner, ending } = record;
  const { running, queued, tasks } = inspection ?? {};
  const words = [ending?.reason, ending?.gaveUp && "restarts used up", ending?.error].filter(Boolean);
  const place = owner && `${owner.host}:${owner.pid}`;
  return {
    id,
    type,
    status: condition,
    place,
    running,
    queued,
    tasks,
    mail,
    restarts,
    ending: words.join(": ") || undefined,
  };
}

/** The agents with these ids, in that order, and their open calls. An id that has no record is left out. */
async function inspect(caller: Caller, { snapshot }: Examination, wanted: string[]) {
  const ids = (await caller.exchange.registry.readMany(wanted)).map(({ id }) => id);
  const inspected: InspectedAgent[] = [];
  const pages = ids.length > 0 ? inspectAgents(caller, { ids }, { timeout: TIMEOUT, most: 100 }) : [];
  for await (const page of pages) inspected.push(...page);
  inspected.sort((a, b) => wanted.indexOf(a.record.id) - wanted.indexOf(b.record.id));
  const restarts = new Map(snapshot.agents.map(({ id, crashes }) => [id, crashes?.restarts]));
  const open = await openCalls(caller.exchange, inspected, CALLS_OF_EACH);
  const calls = arrange(open.calls).map(({ call: { agent, method, phase, state, age, traceId }, lasts }) => {
    return { depth: lasts.length, agent, method, phase: state ?? phase, age, traceId };
  });
  return {
    agents: inspected.map((agent) => toListedAgent(agent, restarts.get(agent.record.id))),
    calls: calls.slice(0, MAX_CALLS),
    omittedCalls: [...open.omitted.values()].reduce((sum, count) => sum + count, Math.max(0, calls.length - MAX_CALLS)),
  };
}

/** The agents whose id or type holds `text`. Those that a finding names come first. Of many, those with work are kept. */
export async function listAgents(caller: Caller, examination: Examination, text: string): Promise<LiveAgents> {
  const part = text.toLowerCase();
  const matches = ({ id, type }: { id: string; type: string }) => `${id}\n${type}`.toLowerCase().includes(part);
  const faulty = new Set(examination.diagnosis.findings.map(({ agent }) => agent));
  const faultyFirst = (a: string, b: string) => Number(faulty.has(b)) - Number(faulty.has(a));
  const notable = examination.snapshot.agents.filter(matches).map(({ id }) => id);
  const ids = new Set(notable.sort(faultyFirst));
  for await (const page of caller.exchange.registry.all()) {
    for (const record of page) if (record.status !== "terminated" && matches(record)) ids.add(record.id);
    if (ids.size > MAX_AGENTS) break;
  }
  const shown = [...ids].slice(0, MAX_AGENTS).sort().sort(faultyFirst);
  return { ...(await inspect(caller, examination, shown)), truncated: ids.size > MAX_AGENTS };
}

/** One agent. Its actions are asked for only while it is online, so that looking at it never starts it. */
export async function describeAgent(
  caller: Caller,
  examination: Examination,
  id: string,
): Promise<AgentDetails | undefined> {
  const { agents, ...open } = await inspect(caller, examination, [id]);
  const [agent] = agents;
  if (agent?.status !== "online") return agent && { agent, ...open };
  const handle = caller.handle(id).$with({ timeout: TIMEOUT, ifOffline: "fail" });
  const description = await handle.$describe().catch(() => undefined);
  return { agent, ...open, actions: description?.actions };
}
