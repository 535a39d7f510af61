// `startGateway`: the HTTP server of a gateway. It routes each request to an agent, authenticates the caller, and then
// serves the agent's card or hands over to json-rpc.ts.
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import { AGENT_CARD_PATH, AgentCard } from "@a2a-js/sdk";
import { A2A_ERROR_CODE } from "@a2a-js/sdk/errors";
import type { Handle } from "../../agent/handle.js";
import type { Manager } from "../../agent/manager.js";
import { scopes } from "../../agent/scope.js";
import type { Caller } from "../../handle/caller.js";
import type { AgentManager } from "../../manager/agent-manager.js";
import { gatewayReport } from "../../telemetry/a2a-trace.js";
import { untraced } from "../../telemetry/spans.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import { checkKeys, checkNumber } from "../../wire/option-checks.js";
import { pushFormat } from "../protocol/task-view.js";
import type { Gateway, GatewayOptions } from "../types.js";
import { digest } from "./caller-tasks.js";
import { ExposedAgent } from "./exposed-agent.js";
import { GatewayAuth, HttpRefusal } from "./gateway-auth.js";
import { sendJson, serveRpc } from "./json-rpc.js";
import { PUSH_FORMAT } from "./push-configs.js";
import { StreamTaskAgent } from "./stream-task-agent.js";

const OPTIONS = ["agents", "host", "port", "url", "tokens", "authenticate", "maxBodyBytes", "maxRequests"];
/** How long a request may take to arrive. Its answer may take any time. */
const ARRIVAL_TIMEOUT = 60_000;

/** Serves agents over A2A 1.0, as JSON-RPC with server-sent events. */
export async function startGateway(manager: Manager, options: GatewayOptions): Promise<Gateway> {
  checkKeys("startGateway()", options ?? {}, OPTIONS);
  if (Object.keys(options?.agents ?? {}).length === 0 || Array.isArray(options.agents)) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      "startGateway() needs agents by name, such as { agents: { echo: handle } }.",
    );
  }
  checkNumber("port", options.port, 0, 65_535);
  checkNumber("maxBodyBytes", options.maxBodyBytes, 1);
  checkNumber("maxRequests", options.maxRequests, 1);
  const gateway = new HttpGateway(manager, options);
  // Requests inherit the async context in which the server began to listen, so start it outside any trace or action.
  await untraced(() => scopes.run(undefined, () => gateway.listen()));
  return gateway;
}

class HttpGateway implements Gateway {
  url = "";
  port = 0;
  readonly #host: string;
  readonly #publicUrl: string | undefined;
  readonly #auth: GatewayAuth;
  readonly #caller: Caller;
  readonly #agents = new Map<string, ExposedAgent>();
  readonly #server = createServer({ requestTimeout: ARRIVAL_TIMEOUT }, (request, response) => {
    void this.#serve(request, response);
  });
  readonly #closeWithManager = () => void this.close();
  /** How many JSON-RPC requests are being served. It never exceeds `maxRequests`. */
  #open = 0;
  /** The agent that reads streams. It is launched when a stream is first called. */
  #streamAgent: Promise<Handle<StreamTaskAgent>> | undefined;
  /** Set by the first `close()`. From then on JSON-RPC requests are refused. */
  #closed: Promise<void> | undefined;

  constructor(
    private readonly manager: Manager,
    private readonly options: GatewayOptions,
  ) {
    const { host = "127.0.0.1", url } = options;
    if (url !== undefined && !(URL.canParse(url) && /^https?:\/\/[^?#]+$/.test(url))) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        `url must be an http or https URL with no query, but got ${quote(String(url))}.`,
      );
    }
    this.#host = host;
    this.#publicUrl = url?.replace(/\/*$/, "/");
    this.#auth = new GatewayAuth(options, url === undefined ? [host] : [host, new URL(url).hostname]);
    // The manager may be from another copy of the package, and only its own class can read its fields.
    this.#caller = (manager.constructor as typeof AgentManager).membershipOf(manager).caller;
    for (const [name, given] of Object.entries(options.agents))
      this.#agents.set(name, new ExposedAgent(name, given, manager));
  }

  async listen(): Promise<void> {
    const { port = 0 } = this.options;
    const { webhookDispatcher, exchange } = this.#caller;
    await Promise.all([...this.#agents.values()].map((agent) => agent.check()));
    exchange.transport.signal.throwIfAborted();
    await once(this.#server.listen(port, this.#host), "listening").catch((cause) => {
      const message = `The gateway can't listen: ${messageOf(cause)}. Choose another port or host.`;
      throw new LyceumError("UNAVAILABLE", message, { cause });
    });
    this.#server.on("error", gatewayReport.failed);
    this.port = (this.#server.address() as AddressInfo).port;
    this.url = this.#publicUrl ?? `http://${isIPv6(this.#host) ? `[${this.#host}]` : this.#host}:${this.port}/`;
    webhookDispatcher.addFormat(PUSH_FORMAT, pushFormat);
    webhookDispatcher.standBy();
    exchange.transport.signal.addEventListener("abort", this.#closeWithManager);
  }

  urlOf(name: string): string {
    if (this.#agents.has(name)) return this.url + pathOf(name);
    const known = [...this.#agents.keys()].join(", ");
    throw new LyceumError("INVALID_ARGUMENT", `The gateway has no agent ${quote(name)}. It has: ${known}.`);
  }

  close(): Promise<void> {
    this.#closed ??= (async () => {
      this.#caller.exchange.transport.signal.removeEventListener("abort", this.#closeWithManager);
      const closed = new Promise((done) => this.#server.close(done));
      await this.#streamAgent?.then((streamAgent) => streamAgent.$terminate()).catch(() => {});
      this.#server.closeAllConnections();
      await closed;
    })();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { maxRequests = 1024, maxBodyBytes = 4 * 1024 * 1024 } = this.options;
    const gone = new AbortController();
    response.on("close", () => gone.abort());
    let counted = false;
    try {
      const origin = this.#auth.originOf(request);
      const { agent, wantsCard } = this.#route(request);
      const card = () => agent.card((this.#publicUrl ?? `${origin}/`) + pathOf(agent.name), this.#auth.isSecured);
      if (wantsCard) return sendCard(request, response, await card());
      const user = await this.#auth.admit(request);
      if (this.#open >= maxRequests || this.#closed) {
        throw new HttpRefusal(503, "The gateway takes no more requests now. Try again.", { "retry-after": "1" });
      }
      this.#open++;
      counted = true;
      const context = {
        agent,
        caller: this.#caller,
        user,
        signal: gone.signal,
        card,
        streamAgent: () => this.#ensureStreamAgent(),
      };
      await serveRpc(request, response, context, maxBodyBytes);
    } catch (error) {
      if (!(error instanceof HttpRefusal)) gatewayReport.failed(error);
      const { status, message, headers } =
        error instanceof HttpRefusal ? error : new HttpRefusal(503, "The agent is not available.");
      const code = status < 500 ? A2A_ERROR_CODE.INVALID_REQUEST : A2A_ERROR_CODE.INTERNAL_ERROR;
      if (response.headersSent) response.destroy();
      else sendJson(response, status, { jsonrpc: "2.0", id: null, error: { code, message } }, headers);
    } finally {
      if (counted) this.#open--;
    }
  }

  #route({ url = "/", method }: IncomingMessage): { agent: ExposedAgent; wantsCard: boolean } {
    const [path = ""] = url.split("?");
    const wantsCard = path.endsWith(`/${AGENT_CARD_PATH}`);
    const name = decoded((wantsCard ? path.slice(0, -AGENT_CARD_PATH.length) : path).replace(/^\/|\/$/g, ""));
    const agent = name === "" ? [...this.#agents.values()][0] : this.#agents.get(name);
    if (!agent) throw new HttpRefusal(404, "There is no agent at this path.");
    const allow = wantsCard ? "GET" : "POST";
    if (method !== allow && !(wantsCard && method === "HEAD")) {
      throw new HttpRefusal(405, `Use ${allow} here. An agent's card is at ${AGENT_CARD_PATH}.`, { allow });
    }
    return { agent, wantsCard };
  }

  /**
   * Launches the agent that reads streams, unless it is running. An operator may have stopped it, like any other agent.
   */
  async #ensureStreamAgent(): Promise<Handle<StreamTaskAgent>> {
    const known = this.#streamAgent;
    const streamAgent = await known?.catch(() => {});
    if (streamAgent && this.#caller.launched.has(streamAgent.$id)) return streamAgent;
    if (this.#streamAgent === known)
      this.#streamAgent = untraced(() => this.manager.launch(new StreamTaskAgent(this.#agents)));
    return this.#streamAgent as Promise<Handle<StreamTaskAgent>>;
  }
}

function sendCard(request: IncomingMessage, response: ServerResponse, card: AgentCard): void {
  const json = AgentCard.toJSON(card);
  const headers = { "cache-control": "max-age=60", etag: `"${digest(json)}"` };
  if (request.headers["if-none-match"]?.includes(headers.etag)) response.writeHead(304, headers).end();
  else sendJson(response, 200, json, headers);
}

/** An agent's path. It ends in a slash, since clients resolve the card's path against it. */
function pathOf(name: string): string {
  return `${encodeURIComponent(name)}/`;
}

function decoded(path: string): string {
  try {
    return decodeURIComponent(path);
  } catch {
    return path;
  }
}
