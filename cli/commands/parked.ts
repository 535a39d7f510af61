// `lyceum parked`: lists, retries or deletes the mailbox messages that agents have set aside.
import { parseArgs } from "node:util";
import { duration } from "../../collector/layout/wording.js";
import { clip, harmless } from "../../collector/report/text.js";
import { dropParked, listParked, type ParkedEntry, retryParked } from "../../src/exchange/registry/parked-calls.js";
import type { Caller } from "../../src/handle/caller.js";
import { traceIdIn } from "../../src/wire/envelope.js";
import { messageOf, quote } from "../../src/wire/errors.js";
import { toJson } from "../../src/wire/json.js";
import { readMailboxMessage } from "../../src/wire/mailbox-message.js";
import { decodeValue } from "../../src/wire/value-reader.js";
import { UsageError } from "../command.js";
import { CONNECTION_USAGE } from "../connection.js";
import { connected, LIVE_FLAGS } from "../live/flags.js";
import { print, printJson, printTable } from "../live/output.js";

export const usage = `Usage: lyceum parked [CALL…] [--retry | --drop] [options]

Lists the calls that were set aside so that the mail behind them could go on: durable calls
whose agent died at each try, and mail that an agent could not read. CALL is a call's id.

  --agent ID  Only the calls of this agent
  --retry     Put them back into their mailboxes, as one-way calls with fresh tries
  --drop      Delete them; name the calls, or give --all
  --all       Let --drop delete all that would be listed
  --json      Print { version, calls }, with their arguments

${CONNECTION_USAGE}`;

const options = {
  ...LIVE_FLAGS,
  agent: { type: "string" },
  retry: { type: "boolean" },
  drop: { type: "boolean" },
  all: { type: "boolean" },
} as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals: ids } = parseArgs({ args, options, allowPositionals: true });
  if (flags.retry && flags.drop) throw new UsageError("Give either --retry or --drop.");
  if (flags.drop && ids.length === 0 && !flags.all) throw new UsageError("Name the calls to drop, or give --all.");
  return connected(flags, async (caller) => {
    const all = await listParked(caller.exchange, flags.agent);
    const missing = ids.find((id) => !all.some((parked) => parked.id === id));
    if (missing !== undefined) throw new Error(`No call ${quote(missing)} is parked. "lyceum parked" lists them.`);
    const chosen = all.filter(({ id }) => ids.length === 0 || ids.includes(id));
    const acts = flags.retry || flags.drop;
    const [act, outcome] = flags.retry ? [retryParked, "retried"] : [dropParked, "dropped"];

    const calls: (ReturnType<typeof factsOf> & { outcome?: string; error?: string })[] = [];
    for (const parked of chosen) {
      const facts = factsOf(caller, parked);
      try {
        if (acts) await act(caller.exchange, parked);
        calls.push({ ...facts, ...(acts && { outcome }) });
        if (acts && !flags.json) await print(harmless(`${parked.id} of ${parked.agent}: ${outcome}`));
      } catch (error) {
        calls.push({ ...facts, error: messageOf(error) });
        console.error(harmless(`lyceum parked: The call ${quote(parked.id)} stays parked. ${messageOf(error)}`));
      }
    }

    if (flags.json) await printJson({ version: 1, calls });
    else if (calls.length === 0) console.error("No call is parked.");
    else if (!acts) await printTable(["ID", "AGENT", "CALL", "FOR", "TRACE", "REASON"], calls.map(rowOf));
    return calls.some(({ error }) => error) ? 1 : 0;
  });
}

function factsOf({ bind }: Caller, { id, agent, reason, headers, entry, letter }: ParkedEntry) {
  const call: { action?: string; args?: unknown } = {};
  try {
    const { action, body } = readMailboxMessage(letter);
    call.action = action;
    call.args = JSON.parse(toJson(decodeValue(body, bind)));
  } catch {
    // The call is then listed without these. It may have been parked for being unreadable, or its arguments may have no
    // JSON form.
  }
  return { id, agent, ...call, reason, since: new Date(entry.time), traceId: traceIdIn(headers) };
}

function rowOf({ id, agent, action = "?", args, since, traceId = "-", reason }: ReturnType<typeof factsOf>): string[] {
  const given = args === undefined ? "…" : clip(JSON.stringify(args).slice(1, -1), 40);
  return [id, agent, `${action}(${given})`, duration(Math.max(1, Date.now() - since.getTime())), traceId, reason];
}
