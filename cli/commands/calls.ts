// `lyceum calls`: prints the calls that are running or waiting, as trees of who waits for whom.
import { parseArgs } from "node:util";
import { counted, duration } from "../../collector/layout/wording.js";
import { harmless, screenOf } from "../../collector/report/text.js";
import type { Caller } from "../../src/handle/caller.js";
import { quote } from "../../src/wire/errors.js";
import { CONNECTION_USAGE } from "../connection.js";
import { type AgentCondition, type InspectedAgent, inspectAgents, recordsOf } from "../live/agent-inspection.js";
import { connected, countIn, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { arrange, openCalls, type PlacedCall } from "../live/open-calls.js";
import { print, printJson, printTable, type TableCell } from "../live/output.js";

export const usage = `Usage: lyceum calls [ID…] [options]

Lists what runs or waits now, oldest first: calls, tasks, hooks, timers, events, and loops that await
a call. Each stands below what waits for it. With ids, only the trees that reach those agents.

  --trace ID      Only this trace; the start of its id is enough
  --limit N       How many calls to list for each agent and state (20; with --trace, 1000)
  --timeout TIME  How long an agent may be silent before it counts as blocked (2s)
  --json          Print { version, calls, omitted, silent }

${CONNECTION_USAGE}`;

const options = { ...WAITING_FLAGS, trace: { type: "string" }, limit: { type: "string" } } as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals: ids } = parseArgs({ args, options, allowPositionals: true });
  const timeout = timeoutIn(flags.timeout ?? "2s");
  const limit = countIn("--limit", flags.limit ?? (flags.trace === undefined ? "20" : "1000"));
  return connected(flags, async (caller) => {
    await recordsOf(caller, ids);
    const inspected = await agentsWithCalls(caller, timeout);
    const wanted = new Set(ids);
    const isWanted = (id: string) => wanted.size === 0 || wanted.has(id);
    const found = await openCalls(caller.exchange, inspected, limit);
    const all = arrange(found.calls);
    const matches = ({ call }: PlacedCall) =>
      isWanted(call.agent) && (flags.trace === undefined || call.traceId?.startsWith(flags.trace.toLowerCase()));
    const roots = new Set(all.filter(matches).map(({ root }) => root));
    const placed = all.filter(({ root }) => roots.has(root));
    const omitted = [...found.omitted].flatMap(([agent, count]) => (count && isWanted(agent) ? { agent, count } : []));
    // Agents that did not list their calls. Any call may be waiting for one of them, so no filter hides them.
    const silent = inspected.filter(
      ({ condition, inspection }) => !inspection && ["blocked", "stopping", "online"].includes(condition),
    );

    if (flags.json) {
      await printJson({
        version: 1,
        calls: placed.map(({ call, lasts }) => ({ ...call, depth: lasts.length })),
        omitted,
        silent: silent.map(({ record: { id, owner }, condition }) => {
          return { agent: id, status: condition, host: owner?.host, pid: owner?.pid };
        }),
      });
      return 0;
    }
    const conditions = new Map(inspected.map(({ record, condition }) => [record.id, condition]));
    const rows = placed.map((each) => rowOf(each, conditions.get(each.call.agent)));
    if (rows.length > 0) await printTable(["CALL", "AGENT", "STATE", "FOR", "FROM", "ID", "TRACE"], rows);
    else if (silent.length === 0) console.error("No call is running or waiting.");
    for (const { agent, count } of omitted) {
      await print(`… and ${counted(count, "more call")} at ${quote(agent)}. Raise --limit to see more.`);
    }
    for (const note of notesOn(silent, timeout)) await print(screenOf().paint("red", harmless(note)));
    return 0;
  });
}

/** The agents that may have a call. One that does not run and has no mail is left out, unless another is calling it. */
async function agentsWithCalls(caller: Caller, timeout: number): Promise<InspectedAgent[]> {
  const agents = new Map<string, InspectedAgent>();
  for await (const page of inspectAgents(caller, {}, { timeout })) {
    for (const agent of page) if (agent.condition !== "offline" || agent.mail > 0) agents.set(agent.record.id, agent);
  }
  const called = [...agents.values()].flatMap(({ inspection }) => inspection?.awaited?.map(({ agent }) => agent) ?? []);
  for (const record of await caller.exchange.registry.readMany([...new Set(called)].filter((id) => !agents.has(id)))) {
    agents.set(record.id, { record, condition: record.status, mail: 0 });
  }
  return [...agents.values()];
}

function rowOf({ call, root, lasts }: PlacedCall, condition: AgentCondition | undefined): TableCell[] {
  const branch = lasts.map((last, step) => (step < lasts.length - 1 ? (last ? "   " : "│  ") : last ? "└─ " : "├─ "));
  const waits = ["unsent", "sent", "queued", "mailbox"].includes(call.phase);
  const remarks = [call.state, condition !== "online" && condition].filter(Boolean);
  const state = remarks.length > 0 ? `${call.phase} (${remarks.join(", ")})` : call.phase;
  const below = call !== root;
  return [
    branch.join("") + call.method,
    call.agent,
    [state, waits ? "yellow" : "green"],
    duration(Math.max(1, call.age)),
    call.source ?? "-",
    [call.id, "dim"],
    [below && call.traceId === root.traceId ? "" : (call.traceId ?? "-"), "dim"],
  ];
}

/** One note for each process, since its agents are blocked together. */
function notesOn(silent: InspectedAgent[], timeout: number): string[] {
  const groups = new Map<string, string[]>();
  for (const { record, condition } of silent) {
    const trouble =
      condition === "blocked"
        ? `did not answer in ${duration(timeout)}: its event loop is blocked, or it is paused`
        : condition === "stopping"
          ? "has agents that are stopping"
          : "has agents that do not list their calls";
    const note = `Process ${record.owner?.pid} on ${record.owner?.host} ${trouble}.`;
    if (!groups.has(note)) groups.set(note, []);
    groups.get(note)?.push(record.id);
  }
  return [...groups].flatMap(([note, ids]) => {
    const more = ids.length > 5 ? ` and ${ids.length - 5} more` : "";
    return [note, `  Calls at ${ids.slice(0, 5).map(quote).join(", ")}${more} are not listed.`];
  });
}
