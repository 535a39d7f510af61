// MCP's official TypeScript client, in both revisions and over both transports.
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { startMcpServer } from "lyceum/mcp";
import { describe } from "vitest";
import { Tab } from "../mcp/fixtures/agents.js";
import { testBehaviour } from "../mcp/fixtures/behaviour.js";
import { httpTransport, REVISIONS } from "../mcp/fixtures/clients.js";
import { CLI, useWorld } from "../support/world.js";

const world = useWorld();

describe.each(REVISIONS)("revision %s", (revision) => {
  describe("over HTTP", () => {
    testBehaviour(world, revision, async (manager) => {
      const { url } = await startMcpServer(manager, { agents: [manager.handle("shop"), { keyed: Tab }], port: 0 });
      return httpTransport(url);
    });
  });

  describe("over stdio", () => {
    testBehaviour(world, revision, (_manager, namespace) => {
      const args = [CLI, "mcp", "shop", "--keyed", "Tab"];
      const env = { ...world.env, LYCEUM_NAMESPACE: namespace };
      return new StdioClientTransport({ command: process.execPath, args, env });
    });
  });
});
