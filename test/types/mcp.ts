// The MCP server. Checked by the compiler against the built declarations, and never run.
import { Agent, action, type Manager } from "lyceum";
import { type McpServer, startMcpServer } from "lyceum/mcp";
import { expectTypeOf } from "vitest";

declare const manager: Manager;

class Chemist extends Agent {
  weigh = action((formula: string) => formula.length);
}

const chemist = await manager.launch(Chemist);
expectTypeOf(await startMcpServer(manager, { agents: [chemist, { keyed: Chemist }] })).toEqualTypeOf<McpServer>();

await startMcpServer(manager, {
  agents: {
    lab: { agent: manager.find({ type: "Chemist" }), actions: ["weigh"] },
    own: { keyed: "Chemist", key: ({ caller, key }) => `${caller}/${key.trim()}` },
  },
  port: 0,
  authenticate: ({ headers }) => headers.from,
});
// @ts-expect-error An id is no handle.
await startMcpServer(manager, { agents: ["chemist"] });
