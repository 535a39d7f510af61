// Serves Streamable HTTP. The shared server applies the rules for hosts, origins, callers and sizes. What passes them
// goes to the SDK, which takes and gives the web's `Request` and `Response`.
import type { McpHttpHandler } from "@modelcontextprotocol/server";
import { HttpServer, type ServedRequest } from "../../http/http-server.js";
import type { HttpOptions } from "../../http/options.js";
import { HttpRefusal } from "../../http/refusal.js";
import { inHttpTrace, mcpReport } from "../../telemetry/on-demand/mcp-trace.js";
import type { ServerMaker } from "../protocol-server.js";
import type { McpSdk } from "../sdk.js";
import type { McpEndpoint } from "./endpoint.js";
import { sendAnswer } from "./http-answer.js";
import { type AdmittedRequest, HttpSessions, SESSION_HEADER } from "./http-sessions.js";

const PATH = "mcp";
const METHODS = ["POST", "GET", "DELETE"];

export class HttpEndpoint implements McpEndpoint {
  readonly #http: HttpServer;
  readonly #sessions: HttpSessions;
  /** Serves the requests that belong to no session, each by itself. In revision 2026-07-28 that is all of them. */
  readonly #handler: McpHttpHandler;

  constructor(
    private readonly sdk: McpSdk,
    makeServer: ServerMaker,
    options: HttpOptions,
  ) {
    this.#http = new HttpServer(options, {
      noun: "MCP server",
      exposedHeaders: [SESSION_HEADER],
      serve: (served) => this.#serve(served),
      failed: mcpReport.failed,
    });
    this.#sessions = new HttpSessions(sdk, makeServer);
    this.#handler = sdk.createMcpHandler(
      ({ era, authInfo }) => makeServer({ era, caller: authInfo?.clientId, isLocal: false }),
      // The shared server bounds the open requests.
      { maxSubscriptions: Number.MAX_SAFE_INTEGER, onerror: mcpReport.protocolError },
    );
  }

  get url(): string {
    return this.#http.url + PATH;
  }

  get port(): number {
    return this.#http.port;
  }

  get grace(): number {
    return this.#http.grace;
  }

  open(): Promise<void> {
    return this.#http.listen();
  }

  toolsChanged(): void {
    this.#handler.notify.toolsChanged();
    this.#sessions.toolsChanged();
  }

  drain(): Promise<void> {
    return this.#http.close();
  }

  async close(): Promise<void> {
    await this.#http.close(0);
    await Promise.all([this.#handler.close(), this.#sessions.close()]);
  }

  async #serve(served: ServedRequest): Promise<void> {
    const { request, response } = served;
    const { url = "/", method = "", headers } = request;
    if (!new RegExp(`^/(${PATH}/?)?(\\?|$)`).test(url)) throw new HttpRefusal(404, `MCP is served at /${PATH}.`);
    if (!METHODS.includes(method)) throw new HttpRefusal(405, "Use POST here.", { allow: METHODS.join(", ") });
    const caller = await served.admit();
    const parsedBody = method === "POST" ? jsonIn(await served.body()) : undefined;
    // The server's own signal also aborts at the end of the grace, which the SDK would take for a cancel.
    const hungUp = new AbortController();
    if (response.closed) return;
    response.on("close", () => hungUp.abort());
    const webRequest = new Request(served.baseUrl + PATH, {
      method,
      headers: Object.entries(headers).map(([name, value]): [string, string] => [name, String(value)]),
      signal: hungUp.signal,
    });
    const answer = inHttpTrace(headers, () =>
      this.#answer({ request: webRequest, parsedBody, caller, hungUp: hungUp.signal }),
    );
    const isEndless = method === "GET" || Object(parsedBody).method === "subscriptions/listen";
    await sendAnswer(answer, response, hungUp.signal, isEndless ? this.#http.closing : undefined);
  }

  async #answer(admitted: AdmittedRequest): Promise<Response> {
    const { request, parsedBody, caller } = admitted;
    const wantsSession = request.headers.has(SESSION_HEADER) || this.sdk.isInitializeRequest(parsedBody);
    if (wantsSession && (await this.sdk.isLegacyRequest(request, parsedBody))) {
      return this.#sessions.serve(admitted);
    }
    const authInfo = caller === undefined ? undefined : { clientId: caller, token: "", scopes: [] };
    return this.#handler.fetch(request, { parsedBody, authInfo });
  }
}

/** For a body that is no JSON it gives nothing. The SDK then finds an empty one, and answers with a parse error. */
function jsonIn(body: Buffer): unknown {
  try {
    return JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(body));
  } catch {
    return undefined;
  }
}
