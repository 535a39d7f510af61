// The public types of `lyceum/mcp`. They name nothing of the SDK, which is an optional peer.
import type { AgentClass } from "../agent/agent.js";
import type { HandleControls } from "../agent/handle.js";
import type { HttpOptions } from "../http/options.js";

/** An agent behind an MCP server, with the actions that it offers. */
export interface McpAgent {
  agent: HandleControls;
  /** The actions that become tools. The default is all that have `input` schemas. */
  actions?: string[];
}

/** A keyed type behind an MCP server. Its tools take the key as one more argument. */
export interface KeyedMcpAgent extends Omit<McpAgent, "agent"> {
  /** The class, or its type. */
  keyed: AgentClass | string;
  /** Gives the key to call, from the argument and the caller's name. The default lets any caller reach any key. */
  key?(asked: { key: string; caller: string | undefined }): string;
}

type Offered = HandleControls | McpAgent | KeyedMcpAgent;

/** What `startMcpServer` takes. */
export interface McpOptions extends HttpOptions {
  /** A list of agents, or agents by the names with which their tools begin. */
  agents: readonly Offered[] | Readonly<Record<string, Offered>>;
  /** Serves Streamable HTTP on this port, where 0 takes a free one. Without it, the server uses stdin and stdout. */
  port?: number;
  /** The most characters of JSON in a result. A longer one is cut, and says so. The default is 100,000. */
  maxResultLength?: number;
  /** Milliseconds that `close()` waits for the open calls. The default is 5,000, and over stdio 1,000. */
  shutdownGrace?: number;
}

/** A running MCP server. */
export interface McpServer extends AsyncDisposable {
  /** The URL to give a client. Over stdio there is none. */
  readonly url: string | undefined;
  /** The port that it listens on, unless it uses stdio. */
  readonly port: number | undefined;
  /** Resolves once it has closed: by `close()`, with its manager, or because the client closed stdin. */
  readonly closed: Promise<void>;
  /** Waits for the open calls within the grace, and then ends them. Tasks go on. */
  close(): Promise<void>;
}
