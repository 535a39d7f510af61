import { askStopping } from "../../src/exchange/inbound/stop-inspection.js";
import { unknownAgent } from "../../src/exchange/registry/agent-errors.js";
import type { AgentRecord } from "../../src/exchange/registry/agent-record.js";
import { countMail } from "../../src/exchange/registry/mail-inspection.js";
import type { Caller } from "../../src/handle/caller.js";
import { asControl } from "../../src/handle/handle-proxy.js";
import type { Inspection } from "../../src/runtime/lifecycle/inspection.js";
import { hasCode } from "../../src/wire/errors.js";

/** How an agent is doing. A blocked one is connected and does not answer; a lost one ended without a word. */
export type Condition = "online" | "starting" | "stopping" | "blocked" | "lost" | "offline" | "terminated";

/** What could be learnt of one agent. */
export interface Sighting {
  record: AgentRecord;
  condition: Condition;
  /** How many letters are in its mailbox. */
  mail: number;
  /** What it said of its calls, if it answered, and when that was in epoch milliseconds. */
  inspection?: Inspection & { at: number };
}

/** How long to wait for an agent, and how many calls of each kind it is to list. */
export interface Asking {
  timeout: number;
  most?: number;
}

/** How many agents of one manager are asked at once. */
const AT_ONCE = 100;

/** Looks at every agent in the namespace, by id. */
export async function survey(caller: Caller, asking: Asking): Promise<Sighting[]> {
  const { exchange } = caller;
  const [records, mailOf] = await Promise.all([exchange.registry.all(), countMail(exchange)]);
  const sightings = records.map((record): Sighting => ({ record, condition: record.status, mail: mailOf(record) }));
  const byManager = new Map<string | undefined, Sighting[]>();
  for (const sighting of sightings.filter(({ condition }) => condition === "online")) {
    const peer = sighting.record.owner?.peer;
    if (!byManager.has(peer)) byManager.set(peer, []);
    byManager.get(peer)?.push(sighting);
  }
  await Promise.all([...byManager.values()].map((neighbours) => askAll(caller, neighbours, asking)));
  return sightings;
}

/** The sightings of these agents. It is an error if one has no record. */
export function only(sightings: Sighting[], ids: string[]): Sighting[] {
  const missing = ids.find((id) => !sightings.some(({ record }) => record.id === id));
  if (missing !== undefined) throw unknownAgent(missing);
  return sightings.filter(({ record }) => ids.includes(record.id));
}

/** The agents of one manager share an event loop, so once a whole batch is silent the rest need not be waited for. */
async function askAll(caller: Caller, neighbours: Sighting[], asking: Asking): Promise<void> {
  let silent = false;
  for (let start = 0; start < neighbours.length; start += AT_ONCE) {
    const batch = neighbours.slice(start, start + AT_ONCE);
    if (silent) for (const sighting of batch) sighting.condition = "blocked";
    else await Promise.all(batch.map(async (each) => Object.assign(each, await ask(caller, each.record, asking))));
    silent = batch.every(({ condition }) => condition === "blocked");
  }
}

async function ask(caller: Caller, { id, type }: AgentRecord, { timeout, most }: Asking): Promise<Partial<Sighting>> {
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
    // An agent in another language may have no such control.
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
