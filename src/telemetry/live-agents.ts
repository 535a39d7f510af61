// The agents that run in this thread, as telemetry knows them: the service that each belongs to, and the gauges of
// their number and of the calls that wait for them. A call pays nothing for these; they are read at each collection.
import type { Meter, ObservableResult } from "@opentelemetry/api";
import { within } from "../async/timers.js";
import { processWide } from "../packaging/process-wide.js";
import { meter } from "./scope.js";
import { agentSetup, type PortableSetup, settings } from "./setup/settings.js";

/** An agent, from when it has claimed its id until it has stopped. */
export interface LiveAgent {
  id: string;
  type: string;
  /** The launch option of that name. */
  serviceName: string | undefined;
  /** How many calls wait in its memory. */
  queued(): number;
  /** How many calls wait in its mailbox on the server. It gives a promise only if it has to ask the server. */
  stored(): number | Promise<number>;
}

interface LiveAgents {
  all: Set<LiveAgent>;
  /** If two namespaces have an agent of the same id, this has the newer one. */
  byId: Map<string, LiveAgent>;
  /** Every type that has run here. One whose agents are gone is reported as zero, or its last value would stand. */
  types: Set<string>;
  /** Whether any was ever launched with a service name. */
  hasNames: boolean;
}

/** How many mailboxes are counted at once, and the milliseconds that a collection waits for all of them. */
const COUNTS_AT_ONCE = 8;
const COUNT_WAIT = 1000;

// The SDK may belong to another copy of the package than the agents do.
const live = processWide<LiveAgents>("telemetry.liveAgents.1", () => ({
  all: new Set(),
  byId: new Map(),
  types: new Set(),
  hasNames: false,
}));

/** Makes an agent known, until the function returned is called. */
export function addLiveAgent(agent: LiveAgent): () => void {
  live.all.add(agent);
  live.byId.set(agent.id, agent);
  live.types.add(agent.type);
  live.hasNames ||= agent.serviceName !== undefined;
  observeLiveAgents();
  return () => {
    live.all.delete(agent);
    if (live.byId.get(agent.id) === agent) live.byId.delete(agent.id);
  };
}

/** Whether any agent here may belong to another service than the process. If not, no span needs a closer look. */
export function hasAgentServices(): boolean {
  return live.hasNames || settings.agents.size > 0 || settings.setup?.servicePerAgentType === true;
}

/** The service of an agent that runs here, if that is not simply the process's. */
export function serviceOf(agentId: string | undefined): string | undefined {
  const agent = agentId === undefined ? undefined : live.byId.get(agentId);
  return agent && (agent.serviceName ?? (hasServicePerType(agent.id) ? agent.type : undefined));
}

/** The service name that an agent passes on to a child that is launched without one. */
export function inheritedServiceName(parentId: string | undefined): string | undefined {
  return hasServicePerType(parentId) ? undefined : serviceOf(parentId);
}

function hasServicePerType(agentId: string | undefined): boolean {
  return (agentSetup(agentId)?.setup.servicePerAgentType ?? settings.setup?.servicePerAgentType) === true;
}

/** The set-up for a thread or process that runs one agent. All of its telemetry, metrics too, is that agent's service's. */
export function setupOfChild(
  setup: PortableSetup | undefined,
  type: string,
  serviceName: string | undefined,
): PortableSetup | undefined {
  return setup && { ...setup, serviceName: serviceName ?? (setup.servicePerAgentType ? type : setup.serviceName) };
}

const observed = new WeakSet<Meter>();

/** Adds the gauges to the present meter, unless it has them. */
export function observeLiveAgents(): void {
  const source = meter();
  if (!source || observed.has(source)) return;
  observed.add(source);
  source
    .createObservableGauge("lyceum.agents.live", { description: "Agents that run here", unit: "{agent}" })
    .addCallback((result) => {
      for (const [type, count] of sumByType(() => 1)) result.observe(count, { "lyceum.agent.type": type });
    });
  source
    .createObservableGauge("lyceum.mailbox.depth", { description: "Calls that wait to start", unit: "{call}" })
    .addCallback(observeDepths);
}

function sumByType(count: (agent: LiveAgent) => number): Map<string, number> {
  const sums = new Map([...live.types].map((type) => [type, 0]));
  for (const agent of live.all) sums.set(agent.type, (sums.get(agent.type) ?? 0) + count(agent));
  return sums;
}

async function observeDepths(result: ObservableResult): Promise<void> {
  const observe = (place: string, sums: Map<string, number>) => {
    for (const [type, sum] of sums) {
      if (!Number.isNaN(sum)) result.observe(sum, { "lyceum.agent.type": type, "lyceum.mailbox.place": place });
    }
  };
  observe(
    "memory",
    sumByType((agent) => agent.queued()),
  );
  const counts = await countStored();
  // A type with a mailbox that could not be counted is left out, since a part of its sum would mislead.
  observe(
    "server",
    sumByType((agent) => counts.get(agent) ?? Number.NaN),
  );
}

/** The stored calls of each agent whose mailbox could be counted in time. */
async function countStored(): Promise<Map<LiveAgent, number>> {
  const counts = new Map<LiveAgent, number>();
  const agents = live.all.values();
  const end = performance.now() + COUNT_WAIT;
  const countSome = async () => {
    for (const agent of agents) {
      if (performance.now() > end) return;
      const count = agent.stored();
      counts.set(agent, typeof count === "number" ? count : await count.catch(() => Number.NaN));
    }
  };
  await within(COUNT_WAIT, Promise.all(Array.from({ length: COUNTS_AT_ONCE }, countSome)));
  return counts;
}
