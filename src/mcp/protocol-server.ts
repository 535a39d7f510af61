// Makes the SDK's `Server`, which speaks the protocol to one client: for a stdio connection, for an HTTP session, or
// for one HTTP request. It keeps nothing of Lyceum's, and passes the requests for tools on.
import type { ClientCapabilities, Server, Tool } from "@modelcontextprotocol/server";
import { scopes } from "../agent/scope.js";
import { mcpReport } from "../telemetry/on-demand/mcp-trace.js";
import { VERSION } from "../version.js";
import { quote } from "../wire/errors.js";
import type { McpSdk } from "./sdk.js";
import type { ToolCalls } from "./tool-calls.js";
import type { OfferedTool, ToolCatalog } from "./tool-catalog.js";

/** What a transport knows of its client. */
export interface McpClientFacts {
  /** The SDK's words for revision 2026-07-28, and for those before it. */
  era: "modern" | "legacy";
  caller: string | undefined;
  isLocal: boolean;
  /** Is told of each request for tools, with the promise of its answer. */
  began?(answer: Promise<unknown>): void;
}

export type ServerMaker = (client: McpClientFacts) => Server;

export function serverMaker(sdk: McpSdk, catalog: ToolCatalog, calls: ToolCalls): ServerMaker {
  return ({ era, caller, isLocal, began }) => {
    const server = new sdk.Server(
      { name: "lyceum", version: VERSION },
      {
        capabilities: { tools: { listChanged: true } },
        instructions: catalog.instructions,
        jsonSchemaValidator: sdk.validator,
        openTelemetry: true,
      },
    );
    server.onerror = mcpReport.protocolError;
    // If an agent started the server, a client's request is still no part of that agent's call.
    const serve = <T>(work: () => Promise<T>) => {
      const answer = scopes.run(undefined, work);
      began?.(answer);
      return answer;
    };
    server.setRequestHandler("tools/list", () => serve(async () => ({ tools: (await catalog.list()).map(listed) })));
    server.setRequestHandler("tools/call", ({ params: { name, arguments: input } }, { mcpReq: request }) =>
      serve(async () => {
        const tool = await catalog.find(name);
        if (!tool) throw new sdk.ProtocolError(sdk.INVALID_PARAMS, `There is no tool ${quote(name)}.`);
        const envelope = request.envelope as Record<string, ClientCapabilities> | undefined;
        const declared =
          era === "modern" ? envelope?.[sdk.CLIENT_CAPABILITIES_META_KEY] : server.getClientCapabilities();
        const asking = !showsForms(declared) ? "never" : era === "modern" ? "repeat" : "request";
        return calls.serve({ tool, input, request, asking, caller, isLocal });
      }),
    );
    return server;
  };
}

/** A tool as a client sees it. Its schema names the dialect, if the action's own schemas do. */
function listed({ name, description, inputSchema, action }: OfferedTool): Tool {
  const $schema = action.input?.[0]?.$schema;
  return { name, description, inputSchema: { ...($schema !== undefined && { $schema }), ...inputSchema } } as Tool;
}

/** A client that declares elicitation and names no mode means forms. */
function showsForms({ elicitation }: ClientCapabilities = {}): boolean {
  return elicitation !== undefined && (elicitation.form !== undefined || elicitation.url === undefined);
}
