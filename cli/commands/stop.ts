// `lyceum stop`: stops agents, and prints the status that each is left in.
import { parseArgs } from "node:util";
import { harmless } from "../../collector/report/text.js";
import { type LyceumError, messageOf } from "../../src/wire/errors.js";
import { UsageError } from "../command.js";
import { CONNECTION_USAGE } from "../connection.js";
import { connected, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { print, printJson } from "../live/output.js";

export const usage = `Usage: lyceum stop ID… [options]

Stops agents in the order given, and waits for each. Stopping one that has stopped is no error.
Its launch options decide whether its mailbox stays open, unless a flag does.

  --terminate     Close the mailbox for good, and delete its mail
  --keep-mailbox  Leave the mailbox open for the next run
  --timeout TIME  How long to wait for each (30s)
  --json          Print { version, agents }

${CONNECTION_USAGE}`;

const options = { ...WAITING_FLAGS, terminate: { type: "boolean" }, "keep-mailbox": { type: "boolean" } } as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals: ids } = parseArgs({ args, options, allowPositionals: true });
  if (ids.length === 0) throw new UsageError('Give the ids of the agents to stop. "lyceum ps" lists them.');
  if (flags.terminate && flags["keep-mailbox"]) throw new UsageError("Give either --terminate or --keep-mailbox.");
  const terminate = flags["keep-mailbox"] ? false : flags.terminate;
  const timeout = timeoutIn(flags.timeout ?? "30s");
  return connected(flags, async (caller) => {
    const agents = [];
    for (const id of ids) {
      try {
        const handle = caller.handle(id).$with({ timeout });
        await handle.$shutdown({ terminate });
        const status = await handle.$status();
        agents.push({ id, status });
        if (!flags.json) await print(`${harmless(id)}: ${status}`);
      } catch (error) {
        agents.push({ id, error: { code: (error as LyceumError).code, message: messageOf(error) } });
        console.error(`lyceum stop: ${harmless(messageOf(error))}`);
      }
    }
    if (flags.json) await printJson({ version: 1, agents });
    return agents.some(({ error }) => error) ? 1 : 0;
  });
}
