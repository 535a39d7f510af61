// Finds out how each agent of a namespace is doing, from its registry record, its mailbox and its answer to `$inspect`.
import { askStopping } from "../../src/exchange/inbound/stop-inspection.js";
import { unknownAgent } from "../../src/exchange/registry/agent-errors.js";
import type { AgentRecord } from "../../src/exchange/registry/agent-record.js";
import { countMail } from "../../src/exchange/registry/mail-inspection.js";
import type { Caller } from "../../src/handle/caller.js";
import { asControl } from "../../src/handle/handle-proxy.js";
import type { Inspection } from "../../src/runtime/lifecycle/inspection.js";
import { hasCode } from "../../src/wire/errors.js";

/**
 * How an agent is doing. A blocked one is connected but does not answer. A lost one is gone, though its record says
 * online.
 */
export type AgentCondition = "online" | "starting" | "stopping" | "blocked" | "lost" | "offline" | "terminated";

/** What could be learnt of one agent. */
export interface InspectedAgent {
  record: AgentRecord;
  condition: AgentCondition;
  /** How many messages are in its mailbox. */
  mail: number;
  /** What it said of its calls, if it answered, and when that was in epoch milliseconds. */
  inspection?: Inspection & { at: number };
}

/** How long to wait for an agent, and how many calls of each kind it is to list. */
export interface InspectOptions {
  timeout: number;
  most?: number;
}

/** How many agents of one manager are asked at once. */
const AT_ONCE = 100;

/** Inspects every agent in the namespace, and gives them in the order of their ids. */
export async function inspectAgents(caller: Caller, options: InspectOptions): Promise<InspectedAgent[]> {
  const { exchange } = caller;
  const [records, mailOf] = await Promise.all([exchange.registry.all(), countMail(exchange)]);
  const inspected = records.map(
    (record): InspectedAgent => ({ record, condition: record.status, mail: mailOf(record) }),
  );
  const byManager = new Map<string | undefined, InspectedAgent[]>();
  for (const agent of inspected.filter(({ condition }) => condition === "online")) {
    const peer = agent.record.owner?.peer;
    if (!byManager.has(peer)) byManager.set(peer, []);
    byManager.get(peer)?.push(agent);
  }
  await Promise.all([...byManager.values()].map((agents) => askAll(caller, agents, options)));
  return inspected;
}

/** Picks the agents with these ids. It is an error if one has no record. */
export function selectAgents(inspected: InspectedAgent[], ids: string[]): InspectedAgent[] {
  const missing = ids.find((id) => !inspected.some(({ record }) => record.id === id));
  if (missing !== undefined) throw unknownAgent(missing);
  return inspected.filter(({ record }) => ids.includes(record.id));
}

/**
 * Asks the agents of one manager, a batch at a time. They share an event loop, so once a whole batch is silent the rest
 * are marked as blocked without being asked.
 */
async function askAll(caller: Caller, agents: InspectedAgent[], options: InspectOptions): Promise<void> {
  let silent = false;
  for (let start = 0; start < agents.length; start += AT_ONCE) {
    const batch = agents.slice(start, start + AT_ONCE);
    if (silent) for (const agent of batch) agent.condition = "blocked";
    else await Promise.all(batch.map(async (each) => Object.assign(each, await ask(caller, each.record, options))));
    silent = batch.every(({ condition }) => condition === "blocked");
  }
}

async function ask(
  caller: Caller,
  { id, type }: AgentRecord,
  { timeout, most }: InspectOptions,
): Promise<Partial<InspectedAgent>> {
  try {
    const inspection = (await caller.call(
      id,
      type,
      "$inspect",
      most === undefined ? [] : [most],
      asControl({ timeout }),
    )) as Inspection;
    const { state } = inspection;
    return {
      inspection: { ...inspection, at: Date.now() },
      condition: state === "starting" || state === "stopping" ? state : "online",
    };
  } catch (error) {
    // An agent written in another language may not have `$inspect`.
    if (hasCode(error, "UNKNOWN_ACTION")) return {};
    if (!hasCode(error, "TIMEOUT", "AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST", "UNKNOWN_AGENT")) throw error;
    const { registry } = caller.exchange;
    const record = await registry.read(id);
    if (!record) return { condition: "terminated" };
    if (record.status !== "online") return { record, condition: record.status };
    if (!(await registry.isOnline(record))) return { record, condition: "lost" };
    if (error.code === "TIMEOUT") return { record, condition: "blocked" };
    const last = (await askStopping(caller.exchange, record, timeout)) as Inspection | undefined;
    return { record, condition: "stopping", inspection: last && { ...last, at: Date.now() } };
  }
}
