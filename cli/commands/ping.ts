// `lyceum ping`: measures the round trip to an agent.
import { parseArgs } from "node:util";
import { duration } from "../../collector/layout/wording.js";
import { harmless } from "../../collector/report/text.js";
import { CONNECTION_USAGE } from "../connection.js";
import { agentIn, connected, countIn, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { print, printJson } from "../live/output.js";

export const usage = `Usage: lyceum ping ID [options]

Measures the round trip to an agent. It answers even while all its slots are taken,
so a slow answer means a busy event loop or a slow network. Exits with 1 if there is none.

  -c, --count N   How many pings to send (1)
  --timeout TIME  How long to wait for each (5s)
  --json          Print { version, id, ms } for each

${CONNECTION_USAGE}`;

const options = { ...WAITING_FLAGS, count: { type: "string", short: "c" } } as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parseArgs({ args, options, allowPositionals: true });
  const id = agentIn(positionals);
  const count = countIn("--count", flags.count ?? "1");
  const timeout = timeoutIn(flags.timeout ?? "5s");
  return connected(flags, async (caller) => {
    const handle = caller.handle(id).$with({ timeout });
    // The first call also has to find the agent, which is no part of a round trip.
    await handle.$ping();
    for (let sent = 0; sent < count; sent++) {
      const ms = await handle.$ping();
      await (flags.json ? printJson({ version: 1, id, ms }) : print(`${harmless(id)}: ${duration(ms)}`));
    }
    return 0;
  });
}
