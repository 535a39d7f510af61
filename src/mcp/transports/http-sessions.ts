// The sessions of HTTP clients that speak revision 2025-11-25 or an earlier one. Such a client sends a cancel, or the
// answer to a question, in a request of its own. Only the session leads that to the call which it is about.
import { randomUUID } from "node:crypto";
import type { Server, WebStandardStreamableHTTPServerTransport } from "@modelcontextprotocol/server";
import { HttpRefusal } from "../../http/refusal.js";
import { mcpReport } from "../../telemetry/on-demand/mcp-trace.js";
import type { ServerMaker } from "../protocol-server.js";
import type { McpSdk } from "../sdk.js";

export const SESSION_HEADER = "mcp-session-id";
/** Few clients end their sessions. Past this number, a new one takes the place of one that has no open request. */
const MAX_SESSIONS = 2000;

/** A request that has passed the shared server's rules. */
export interface AdmittedRequest {
  /** It has no body, since that has been read. */
  request: Request;
  parsedBody: unknown;
  caller: string | undefined;
  /** Aborts when the response closes. */
  hungUp: AbortSignal;
}

interface Session {
  server: Server;
  transport: WebStandardStreamableHTTPServerTransport;
  caller: string | undefined;
  openRequests: number;
}

export class HttpSessions {
  /** By id, with the least recently used first. */
  readonly #sessions = new Map<string, Session>();

  constructor(
    private readonly sdk: McpSdk,
    private readonly makeServer: ServerMaker,
    private readonly maxSessions = MAX_SESSIONS,
  ) {}

  /** Serves a request that names a session, or the one that begins it. */
  async serve({ request, parsedBody, caller, hungUp }: AdmittedRequest): Promise<Response> {
    const isFirst = this.sdk.isInitializeRequest(parsedBody);
    const session = isFirst ? await this.#begin(caller) : this.#use(request.headers.get(SESSION_HEADER) ?? "", caller);
    if (!hungUp.aborted) {
      session.openRequests++;
      hungUp.addEventListener("abort", () => session.openRequests--);
    }
    const answer = await session.transport.handleRequest(request, { parsedBody });
    // A cancelled request gets no answer, and the SDK would leave its stream open for good.
    const { method, params } = Object(parsedBody);
    if (answer.ok && method === "notifications/cancelled") session.transport.closeSSEStream(params?.requestId);
    return answer;
  }

  toolsChanged(): void {
    for (const { server } of this.#sessions.values()) server.sendToolListChanged().catch(mcpReport.protocolError);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#sessions.values()].map(({ server }) => server.close()));
  }

  async #begin(caller: string | undefined): Promise<Session> {
    const id = randomUUID();
    const server = this.makeServer({ era: "legacy", caller, isLocal: false });
    const transport = new this.sdk.WebStandardStreamableHTTPServerTransport({
      sessionIdGenerator: () => id,
      onsessioninitialized: () => this.#add(id, session),
    });
    const session = { server, transport, caller, openRequests: 0 };
    server.onclose = () => this.#sessions.delete(id);
    await server.connect(transport);
    return session;
  }

  /** A caller's own sessions go first, so that one who begins many does not end those of others. */
  #add(id: string, session: Session): void {
    if (this.#sessions.size >= this.maxSessions) {
      const idle = [...this.#sessions.values()].filter(({ openRequests }) => openRequests === 0);
      void (idle.find(({ caller }) => caller === session.caller) ?? idle[0])?.server.close();
    }
    this.#sessions.set(id, session);
  }

  /** Another caller's session looks as if it did not exist. */
  #use(id: string, caller: string | undefined): Session {
    const session = this.#sessions.get(id);
    if (!session || session.caller !== caller) throw new HttpRefusal(404, "There is no such session. Initialize anew.");
    this.#sessions.delete(id);
    this.#sessions.set(id, session);
    return session;
  }
}
