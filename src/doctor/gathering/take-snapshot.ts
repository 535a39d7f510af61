// Gathers a snapshot of a namespace. Each host answers once for all its agents. Records are read only for the agents
// that no host has named, and inactive keys are not read at all.
import { mapBounded } from "../../async/concurrency.js";
import type { Exchange } from "../../exchange/exchange.js";
import { textOf } from "../../exchange/nats/subjects.js";
import type { AgentRecord } from "../../exchange/registry/agent-record.js";
import { HostEntries, servedTypes } from "../../exchange/registry/keyed/host-entries.js";
import { typeInId } from "../../exchange/registry/keyed/keyed-names.js";
import { shortestTrip } from "../../exchange/registry/survey/host-questions.js";
import { listHosts, measureStores } from "../../exchange/registry/survey/server-questions.js";
import type { Caller } from "../../handle/caller.js";
import { asControl } from "../../handle/handle-proxy.js";
import type { Inspection } from "../../runtime/lifecycle/inspection.js";
import type { AgentActivity } from "../../wire/health/host-report.js";
import type { AgentSnapshot, SystemSnapshot } from "../../wire/health/snapshot.js";
import { HostSurvey } from "./host-survey.js";
import { StoredFacts } from "./stored-facts.js";

const MAX_RECORDS = 20_000;
/** The agents of hosts that do not report are asked one by one, so only this many are. */
const MAX_INSPECTED = 500;
const INSPECT_WAIT = 2000;

/** What each agent with work is doing, and its host. */
type Activities = Map<string, { host: string | undefined; activity: AgentActivity }>;

export async function takeSnapshot(caller: Caller): Promise<SystemSnapshot> {
  const { exchange } = caller;
  const { transport, registry, stores } = exchange;
  await transport.ready();
  const survey = new HostSurvey(exchange, (await shortestTrip(() => transport.connection.flush())) ?? 0);
  const usage = await measureStores(exchange);
  const [listed, served] = await Promise.all([listHosts(exchange), servedTypes(stores.registry)]);
  const keyedHosts = await mapBounded(served, 8, (type) => new HostEntries(stores.registry, type).list());
  const connected = [...listed].filter(([, isConnected]) => isConnected).map(([peer]) => peer);
  await survey.ask([...connected, ...keyedHosts.flat().map(({ peer }) => peer)]);

  const facts = await StoredFacts.list(exchange);
  const omissions = facts.omissions;
  const isKeyed = (id: string) => served.includes(typeInId(id) as string);
  const records = new Map<string, AgentRecord>();
  const read = async (ids: string[]) => {
    const found = await registry.readMany([...new Set(ids)].filter((id) => !records.has(id)));
    await survey.ask(found.flatMap(({ owner }) => owner?.peer ?? []));
    // A host that closed in order just after the first read is gone too. Then the record has changed.
    const doubted = found.filter(({ owner }) => survey.stateOf(owner) === "gone").map(({ id }) => id);
    for (const record of [...found, ...(await registry.readMany(doubted))]) records.set(record.id, record);
  };
  await read([...facts.ids, ...(await unreportedIds(exchange, survey, isKeyed, omissions))]);

  const activities: Activities = new Map();
  for (const [host, { active, shortened, pid, machine }] of survey.reports()) {
    for (const activity of active) activities.set(activity.id, { host, activity });
    if (shortened)
      omissions.push(`Process ${pid} on ${machine} has more work than fits its report, and gave the oldest.`);
  }
  const ofPartialHosts = [...records.values()].filter(({ owner }) => survey.stateOf(owner) === "partial");
  await inspectEach(caller, ofPartialHosts.slice(0, MAX_INSPECTED), activities);
  const awaited = [...activities.values()].flatMap(({ activity }) => activity.awaited?.map(({ agent }) => agent) ?? []);
  await read(awaited.filter((id) => !activities.has(id)));
  for (const record of records.values()) survey.addRecord(record);

  const serverNow = () => Date.now() + (usage.clock?.ahead ?? 0);
  const isLost = (record: AgentRecord | undefined) => survey.stateOf(record?.owner) === "gone";
  const lost = [...records.values()].filter(isLost).map(({ id }) => id);
  const agents = [...new Set([...activities.keys(), ...facts.ids, ...awaited, ...lost])].map((id): AgentSnapshot => {
    const record = records.get(id);
    const { host = record?.owner?.peer, activity } = activities.get(id) ?? {};
    return {
      id,
      type: record?.type ?? activity?.type ?? "",
      status: isLost(record) ? "lost" : (record?.status ?? (activity ? "online" : "unknown")),
      statusAge: record ? Math.max(0, serverNow() - record.since) : 0,
      keyed: isKeyed(id),
      ephemeral: record?.ephemeral,
      host,
      ending: record?.ending,
      activity,
    };
  });
  await facts.addTo(agents, records, serverNow);
  return {
    namespace: exchange.subjects.namespace,
    at: Date.now(),
    hosts: survey.snapshots(usage.clock),
    agents,
    stores: usage.stores,
    maxMailbox: usage.maxMailbox ?? transport.limits.maxMailbox,
    omissions,
  };
}

/** The ids with a record that no host has named, other than keys. The lost agents are among them. */
async function unreportedIds(
  { stores }: Exchange,
  survey: HostSurvey,
  isKeyed: (id: string) => boolean,
  omissions: string[],
): Promise<string[]> {
  const keys = await stores.registry.pages.list("agent.*", { broad: true });
  const reported = new Set(survey.reports().flatMap(([, { agents = [] }]) => agents));
  const ids = [...(keys?.keys() ?? [])]
    .map((key) => textOf(key.slice("agent.".length)))
    .filter((id) => !reported.has(id) && !isKeyed(id));
  if (!keys || ids.length > MAX_RECORDS) {
    omissions.push("There are too many records to read them all, so a lost agent may show only once it is called.");
  }
  return ids.slice(0, MAX_RECORDS);
}

async function inspectEach(caller: Caller, records: AgentRecord[], activities: Activities): Promise<void> {
  await mapBounded(records, 100, async ({ id, type, owner }) => {
    const asking = caller.call(id, type, "$inspect", [20], asControl({ timeout: INSPECT_WAIT }));
    // It may have stopped meanwhile, or be written in a language that has no `$inspect`.
    const inspection = (await asking.catch(() => undefined)) as Inspection | undefined;
    if (!Array.isArray(inspection?.calls) || inspection.calls.length === 0) return;
    activities.set(id, { host: owner?.peer, activity: { ...inspection, id, type } });
  });
}
