// `lyceum gateway`: serves running agents over A2A.
import { parseArgs } from "node:util";
import { type Exposure, type KeyedExposure, startGateway } from "../../src/a2a/index.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { quote } from "../../src/wire/errors.js";
import { UsageError } from "../command.js";
import { CONNECTION_FLAGS, CONNECTION_USAGE } from "../connection.js";
import { HTTP_FLAGS, HTTP_USAGE, httpOptionsIn } from "../http-flags.js";
import { actionsIn, serving } from "../serving.js";
import { stopRequested } from "../signals.js";

export const usage = `Usage: lyceum gateway [ID...] [--keyed TYPE]... [options]

Serves the agents with these ids over A2A 1.0 and 0.3, each at /ID/ and the
first also at the root. It prints each one's URL, and runs until SIGINT or
SIGTERM. Then it lets the open requests finish.

  --keyed TYPE          Serve a keyed type at /TYPE/, with an agent for each
                        A2A context; repeat for more
  --skill ID/ACTION     Expose only these actions of that agent; repeat for
                        more. The first takes the messages that name no skill
  --no-legacy-clients   Speak only A2A 1.0
  --port N              The port (4280); 0 takes a free one
${HTTP_USAGE}
  --json                Print the URLs as one JSON object

${CONNECTION_USAGE}

LYCEUM_WEBHOOK_ALLOW lists the private addresses and ranges that push
notifications may go to, with commas between.`;

const FLAGS = {
  ...CONNECTION_FLAGS,
  ...HTTP_FLAGS,
  port: { type: "string", default: "4280" },
  keyed: { type: "string", multiple: true },
  skill: { type: "string", multiple: true },
  "no-legacy-clients": { type: "boolean" },
  json: { type: "boolean" },
} as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true });
  const ids = [...positionals, ...(flags.keyed ?? [])];
  if (ids.length === 0) throw new UsageError('Give the id of at least one agent. "lyceum ps" lists them.');
  const skills = actionsIn("--skill", flags.skill, ids);
  const options = { ...(await httpOptionsIn(flags)), legacyClients: !flags["no-legacy-clients"] };
  return serving("gateway", flags, async (manager) => {
    const agents: [string, Exposure | KeyedExposure][] = [];
    const skillsOf = (id: string) => ({ skills: skills.get(id), defaultSkill: skills.get(id)?.[0] });
    for (const id of positionals) {
      const agent = manager.handle(id);
      const status = await agent.$status();
      const isKey = await AgentManager.membershipOf(manager).caller.exchange.keys.isKey(id);
      if (status !== "online" && !isKey) console.error(`Agent ${quote(id)} is ${status}. It is served once it runs.`);
      agents.push([id, { agent, ...skillsOf(id) }]);
    }
    for (const keyed of flags.keyed ?? []) agents.push([keyed, { keyed, ...skillsOf(keyed) }]);
    const gateway = await startGateway(manager, { ...options, agents: Object.fromEntries(agents) });
    const { signal } = AgentManager.membershipOf(manager).caller.exchange.transport;
    const ended = new Promise((end) => {
      void stopRequested(["SIGINT", "SIGTERM"]).then(end);
      signal.addEventListener("abort", end);
    });
    if (flags.json) console.log(JSON.stringify(Object.fromEntries(ids.map((id) => [id, gateway.urlOf(id)]))));
    else for (const id of ids) console.log(`Serving ${quote(id)} at ${gateway.urlOf(id)}`);
    await ended;
    await gateway.close();
    signal.throwIfAborted();
    return 0;
  });
}
