// `lyceum schedules`: lists or removes scheduled calls.
import { parseArgs } from "node:util";
import { duration } from "../../collector/layout/wording.js";
import { clip } from "../../collector/report/text.js";
import type { ScheduleRecord } from "../../src/exchange/schedules/schedule-store.js";
import type { Caller } from "../../src/handle/caller.js";
import { quote } from "../../src/wire/errors.js";
import { toJson } from "../../src/wire/json.js";
import { decodeValue } from "../../src/wire/value-reader.js";
import { UsageError } from "../command.js";
import { CONNECTION_USAGE } from "../connection.js";
import { recordsOf } from "../live/agent-inspection.js";
import { connected, LIVE_FLAGS } from "../live/flags.js";
import { print, printJson, printJsonList, printTable, shown } from "../live/output.js";

export const usage = `Usage: lyceum schedules [AGENT] [options]
       lyceum schedules AGENT --remove ID

Lists the scheduled calls of one agent or of all, the next one first.

  --remove ID  Remove this schedule of the agent
  --json       Print { version, schedules }, with their arguments

${CONNECTION_USAGE}`;

const options = { ...LIVE_FLAGS, remove: { type: "string" } } as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parseArgs({ args, options, allowPositionals: true });
  const [agent, ...extra] = positionals;
  if (extra.length > 0) throw new UsageError("Give one agent's id, or none for all.");
  if (flags.remove !== undefined && agent === undefined) throw new UsageError("--remove needs the agent's id too.");
  return connected(flags, async (caller) => {
    if (agent !== undefined && !(await caller.exchange.keys.isKey(agent))) await recordsOf(caller, [agent]);
    if (flags.remove !== undefined) await remove(caller, agent as string, flags.remove, flags.json);
    else if (flags.json) await printJsonList({ version: 1 }, "schedules", pagesOf(caller, agent));
    else await printAll(pagesOf(caller, agent));
    return 0;
  });
}

async function remove(caller: Caller, agent: string, id: string, json: boolean | undefined): Promise<void> {
  if (!(await caller.handle(agent).$unschedule(id))) {
    throw new Error(`Agent ${quote(agent)} has no schedule ${quote(id)}. "lyceum schedules" lists them.`);
  }
  if (json) await printJson({ version: 1, removed: { agent, id } });
  else await print(shown(`Removed the schedule ${quote(id)} of agent ${quote(agent)}.`));
}

type Facts = ReturnType<typeof factsOf>;

/** Each page is sorted. There is only one, unless the schedules are more than the server lists at once. */
async function* pagesOf(caller: Caller, agent: string | undefined): AsyncGenerator<Facts[]> {
  for await (const page of caller.exchange.schedules.list(agent)) {
    page.sort((a, b) => a.timing.nextAt - b.timing.nextAt);
    if (page.length > 0) yield page.map((schedule) => factsOf(caller, schedule));
  }
}

async function printAll(pages: AsyncIterable<Facts[]>): Promise<void> {
  let count = 0;
  for await (const page of pages) {
    await printTable(["AGENT", "ID", "CALL", "NEXT", "IN", "REPEATS"], page.map(rowOf), count === 0);
    count += page.length;
  }
  if (count === 0) console.error("No calls are scheduled.");
}

function factsOf({ bind }: Caller, { agent, id, action, args: bytes, timing }: ScheduleRecord) {
  let args: unknown[] | undefined;
  try {
    args = JSON.parse(toJson(decodeValue(bytes, bind)));
  } catch {
    // They have no JSON form, and the schedule is listed without them.
  }
  return { agent, id, action, args, ...timing, nextAt: new Date(timing.nextAt) };
}

function rowOf({ agent, id, action, args, nextAt, every, cron, timeZone }: Facts): string[] {
  const given = args === undefined ? "…" : clip(JSON.stringify(args).slice(1, -1), 40);
  const left = nextAt.getTime() - Date.now();
  const repeats = every === undefined ? cron && `${cron} (${timeZone})` : `every ${duration(every)}`;
  const next = nextAt.toISOString().replace(/\.\d+/, "");
  return [agent, id, `${action}(${given})`, next, left > 0 ? duration(left) : "due", repeats ?? "-"];
}
