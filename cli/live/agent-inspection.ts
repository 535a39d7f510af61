// Finds out how each agent of a namespace is doing, from its registry record, its mailbox and its answer to `$inspect`.
import { mapBounded } from "../../src/async/concurrency.js";
import { askStopping } from "../../src/exchange/inbound/stop-inspection.js";
import { unknownAgent } from "../../src/exchange/registry/agent-errors.js";
import type { AgentRecord } from "../../src/exchange/registry/agent-record.js";
import { countMail, mailCounter } from "../../src/exchange/registry/mail-inspection.js";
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

/** Which agents to inspect. */
export interface Selection {
  /** Only these. It is an error if one has no record. */
  ids?: string[];
  /** Only this type and its subclasses. */
  type?: string;
  /** Terminated agents too. Those in `ids` always count. */
  terminated?: boolean;
}

/** Inspects the agents of a namespace, a page at a time. Unless they are very many, they come in the order of their ids. */
export async function* inspectAgents(
  caller: Caller,
  { ids = [], type, terminated = false }: Selection,
  options: InspectOptions,
): AsyncGenerator<InspectedAgent[]> {
  const { exchange } = caller;
  const { registry } = exchange;
  const named = ids.length > 0;
  // The index has no terminated agents.
  const listed = () => (type === undefined || terminated ? registry.all() : registry.matching({ type }));
  const mailOf = named ? (record: AgentRecord) => countMail(exchange, record) : await mailCounter(exchange);
  const blocked = new Set<string | undefined>();
  for await (const page of named ? [await recordsOf(caller, ids)] : listed()) {
    const isShown = (status: string) => named || terminated || status !== "terminated";
    const records = page.filter(
      ({ status, lineage }) => isShown(status) && (type === undefined || lineage.includes(type)),
    );
    const inspected = await mapBounded(records, AT_ONCE, async (record): Promise<InspectedAgent> => {
      return { record, condition: record.status, mail: await mailOf(record) };
    });
    await askOnline(caller, inspected, blocked, options);
    yield inspected.filter(({ condition }) => isShown(condition));
  }
}

/** The records of these ids, sorted. It is an error if one has none. */
export async function recordsOf({ exchange }: Caller, ids: string[]): Promise<AgentRecord[]> {
  const records = await exchange.registry.readMany([...new Set(ids)].sort());
  const missing = ids.find((id) => !records.some((record) => record.id === id));
  if (missing !== undefined) throw unknownAgent(missing);
  return records;
}

/** Asks the agents that are online. `blocked` gathers the managers that are not worth asking again. */
async function askOnline(
  caller: Caller,
  inspected: InspectedAgent[],
  blocked: Set<string | undefined>,
  options: InspectOptions,
): Promise<void> {
  const byManager = new Map<string | undefined, InspectedAgent[]>();
  for (const agent of inspected.filter(({ condition }) => condition === "online")) {
    const peer = agent.record.owner?.peer;
    if (!byManager.has(peer)) byManager.set(peer, []);
    byManager.get(peer)?.push(agent);
  }
  const askManager = async ([peer, agents]: [string | undefined, InspectedAgent[]]) => {
    // They share an event loop, so once a whole batch is silent the rest are marked as blocked without being asked.
    for (let start = 0; start < agents.length; start += AT_ONCE) {
      const batch = agents.slice(start, start + AT_ONCE);
      if (blocked.has(peer)) for (const agent of batch) agent.condition = "blocked";
      else await Promise.all(batch.map(async (each) => Object.assign(each, await ask(caller, each.record, options))));
      if (batch.every(({ condition }) => condition === "blocked")) blocked.add(peer);
    }
  };
  await Promise.all([...byManager].map(askManager));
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
