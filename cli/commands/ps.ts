// `lyceum ps`: lists the agents of a namespace, with the condition and the load of each.

import { parseArgs } from "node:util";
import { duration } from "../../collector/layout/wording.js";
import { clip, type Style } from "../../collector/report/text.js";
import { CONNECTION_USAGE } from "../connection.js";
import { type AgentCondition, type InspectedAgent, inspectAgents } from "../live/agent-inspection.js";
import { connected, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { KeyedSums, printKeyedSums } from "../live/keyed-sums.js";
import { print, printJsonList, printTable, type TableCell } from "../live/output.js";

export const usage = `Usage: lyceum ps [ID…] [options]

Lists agents: where each runs, how it is doing, its calls in flight and its waiting mail.
"blocked" is connected but not answering; "lost" ended without stopping.
They are sorted by id, except in a very large namespace. Keyed agents are summed by type.

  -a, --all       Terminated agents too
  --keys          List each keyed agent in place of the sums
  --type TYPE     Only this type and its subclasses
  --timeout TIME  How long an agent may be silent before it counts as blocked (2s)
  --json          Print { version, agents, keyed? }

${CONNECTION_USAGE}`;

const options = {
  ...WAITING_FLAGS,
  all: { type: "boolean", short: "a" },
  keys: { type: "boolean" },
  type: { type: "string" },
} as const;

/** The columns are fitted to this many rows at a time. */
const TABLE_ROWS = 5000;

const STYLES: Record<AgentCondition, Style> = {
  online: "green",
  starting: "yellow",
  stopping: "yellow",
  blocked: "red",
  lost: "red",
  offline: "plain",
  terminated: "dim",
};

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals: ids } = parseArgs({ args, options, allowPositionals: true });
  const timeout = timeoutIn(flags.timeout ?? "2s");
  return connected(flags, async (caller) => {
    const sums = flags.keys || ids.length > 0 ? undefined : await KeyedSums.open(caller);
    const inspected = inspectAgents(caller, { ids, type: flags.type, terminated: flags.all }, { timeout, most: 0 });
    const pages = factsIn(inspected, sums);
    const keyed = () => sums?.list(flags.type) ?? [];
    if (flags.json) {
      await printJsonList({ version: 1 }, "agents", pages, () => (keyed().length > 0 ? { keyed: keyed() } : {}));
      return 0;
    }
    const count = await printTables(pages);
    if (count > 0 && keyed().length > 0) await print("");
    if (keyed().length > 0) await printKeyedSums(keyed());
    else if (count === 0) console.error(`No agents in namespace "${caller.exchange.subjects.namespace}".`);
    return 0;
  });
}

type Facts = ReturnType<typeof factsOf>;

/** Gathers small pages, so that the columns of all but a long list line up throughout. Keyed agents go to `sums`. */
async function* factsIn(pages: AsyncIterable<InspectedAgent[]>, sums: KeyedSums | undefined): AsyncGenerator<Facts[]> {
  let gathered: Facts[] = [];
  for await (const page of pages) {
    gathered.push(...page.filter((agent) => !sums?.add(agent)).map(factsOf));
    if (gathered.length < TABLE_ROWS) continue;
    yield gathered;
    gathered = [];
  }
  if (gathered.length > 0) yield gathered;
}

/** Gives the number of agents that it printed. */
async function printTables(pages: AsyncIterable<Facts[]>): Promise<number> {
  const headings = ["ID", "TYPE", "STATUS", "FOR", "WHERE", "RUNNING", "QUEUED", "TASKS", "MAIL"];
  let count = 0;
  for await (const agents of pages) {
    const rows = agents.map(rowOf);
    await printTable(agents.some(({ ending }) => ending) ? [...headings, "ENDED"] : headings, rows, count === 0);
    count += agents.length;
  }
  return count;
}

function factsOf({ record, condition, mail, inspection }: InspectedAgent) {
  const { id, type, capabilities, since, owner, ending } = record;
  const { running, queued, tasks } = inspection ?? {};
  const place = { since: new Date(since), host: owner?.host, pid: owner?.pid };
  return { id, type, capabilities, status: condition, ...place, running, queued, tasks, mail, ending };
}

function rowOf(agent: Facts): TableCell[] {
  const { status, ending } = agent;
  const count = (number: number | undefined): TableCell => (number ? String(number) : [String(number ?? "-"), "dim"]);
  // The record tells when the run began, not when it got stuck or died.
  const timed = status !== "blocked" && status !== "lost" && status !== "stopping";
  return [
    agent.id,
    agent.type,
    [status, STYLES[status]],
    timed ? duration(Math.max(1, Date.now() - agent.since.getTime())) : ["-", "dim"],
    agent.host === undefined ? ["-", "dim"] : `${agent.host}:${agent.pid}`,
    ...[agent.running, agent.queued, agent.tasks, agent.mail].map(count),
    clip(
      [ending?.reason, ending?.gaveUp && !ending.retryAt && "restarts used up", ending?.error]
        .filter(Boolean)
        .join(": "),
      80,
    ),
  ];
}
