// The entry point `lyceum/mcp`: a server that offers agents' actions as tools, over the Model Context Protocol.
export { reserveStdout } from "../manager/executors/reserved-stdout.js";
export { startMcpServer } from "./start-server.js";
export type { KeyedMcpAgent, McpAgent, McpOptions, McpServer } from "./types.js";
