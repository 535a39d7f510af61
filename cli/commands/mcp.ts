// `lyceum mcp`: serves running agents as MCP tools.
import { parseArgs } from "node:util";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { type McpOptions, reserveStdout, startMcpServer } from "../../src/mcp/index.js";
import { loadMcpSdk } from "../../src/mcp/sdk.js";
import { UsageError } from "../command.js";
import { CONNECTION_FLAGS, CONNECTION_USAGE } from "../connection.js";
import { HTTP_FLAGS, HTTP_USAGE, httpOptionsIn } from "../http-flags.js";
import { countIn } from "../live/flags.js";
import { actionsIn, serving } from "../serving.js";
import { stopRequested } from "../signals.js";

export const usage = `Usage: lyceum mcp [ID...] [--keyed TYPE]... [options]

Serves the agents with these ids as MCP tools: one for each action that has
input schemas. It speaks over stdin and stdout until stdin ends, or with --port
over HTTP until SIGINT or SIGTERM. It needs @modelcontextprotocol/server.

  --keyed TYPE          Serve a keyed type, with the key as an argument of its
                        tools; repeat for more
  --action ID/ACTION    Offer only these actions of that agent or type; repeat
                        for more
  --max-result CHARS    Cut a result that is longer than this (100000)
  --port N              Serve Streamable HTTP at /mcp, and print the URL; 0
                        takes a free port

With --port:
${HTTP_USAGE}
  --json                Print the URL as a JSON object

${CONNECTION_USAGE}`;

const FLAGS = {
  ...CONNECTION_FLAGS,
  ...HTTP_FLAGS,
  keyed: { type: "string", multiple: true },
  action: { type: "string", multiple: true },
  "max-result": { type: "string" },
  json: { type: "boolean" },
} as const;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true });
  const [ids, types] = [[...new Set(positionals)], [...new Set(flags.keyed)]];
  if (ids.length + types.length === 0) {
    throw new UsageError('Give the id of at least one agent, or --keyed TYPE. "lyceum ps" lists them.');
  }
  const actions = actionsIn("--action", flags.action, [...ids, ...types]);
  const maxResultLength = flags["max-result"] === undefined ? undefined : countIn("--max-result", flags["max-result"]);
  const options: Omit<McpOptions, "agents"> = flags.port === undefined ? {} : await httpOptionsIn(flags);
  if (flags.port === undefined) {
    const forHttp = Object.keys(flags).find((flag) => flag in HTTP_FLAGS || flag === "json");
    if (forHttp) throw new UsageError(`--${forHttp} is for HTTP. Give --port too.`);
    reserveStdout();
  }
  // A missing package is told before any wait for NATS.
  await loadMcpSdk();
  return serving("mcp", flags, async (manager) => {
    const agents = [
      ...ids.map((id) => ({ agent: manager.handle(id), actions: actions.get(id) })),
      ...types.map((keyed) => ({ keyed, actions: actions.get(keyed) })),
    ];
    const server = await startMcpServer(manager, { ...options, agents, maxResultLength });
    void stopRequested(["SIGINT", "SIGTERM"]).then(() => server.close());
    const { url } = server;
    if (url) console.log(flags.json ? JSON.stringify({ url }) : `Serving MCP at ${url}`);
    await server.closed;
    AgentManager.membershipOf(manager).caller.exchange.transport.signal.throwIfAborted();
    return 0;
  });
}
