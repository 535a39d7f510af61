// `startGateway`: routes each HTTP request to an agent, and then serves the agent's card or hands over to json-rpc.ts.
import type { IncomingMessage, ServerResponse } from "node:http";
import { AGENT_CARD_PATH, AgentCard } from "@a2a-js/sdk";
import type { Handle } from "../../agent/handle.js";
import type { Manager } from "../../agent/manager.js";
import { scopes } from "../../agent/scope.js";
import type { Caller } from "../../handle/caller.js";
import { HttpServer, type ServedRequest } from "../../http/http-server.js";
import { HTTP_OPTIONS } from "../../http/options.js";
import { HttpRefusal, sendJson } from "../../http/refusal.js";
import type { AgentManager } from "../../manager/agent-manager.js";
import { gatewayReport } from "../../telemetry/a2a-trace.js";
import { untraced } from "../../telemetry/spans.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { checkKeys } from "../../wire/option-checks.js";
import { pushFormat } from "../protocol/task-view.js";
import type { Gateway, GatewayOptions } from "../types.js";
import { digest } from "./caller-tasks.js";
import { ExposedAgent } from "./exposed-agent.js";
import { serveRpc } from "./json-rpc.js";
import { PUSH_FORMAT } from "./push-configs.js";
import { StreamTaskAgent } from "./stream-task-agent.js";

/** Serves agents over A2A 1.0, as JSON-RPC with server-sent events. */
export async function startGateway(manager: Manager, options: GatewayOptions): Promise<Gateway> {
  checkKeys("startGateway()", options ?? {}, ["agents", ...HTTP_OPTIONS]);
  if (Object.keys(options?.agents ?? {}).length === 0 || Array.isArray(options.agents)) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      "startGateway() needs agents by name, such as { agents: { echo: handle } }.",
    );
  }
  const gateway = new HttpGateway(manager, options);
  // Requests inherit the async context in which the server began to listen, so start it outside any trace or action.
  await untraced(() => scopes.run(undefined, () => gateway.listen()));
  return gateway;
}

class HttpGateway implements Gateway {
  url = "";
  port = 0;
  readonly #server: HttpServer;
  readonly #caller: Caller;
  readonly #agents = new Map<string, ExposedAgent>();
  /** Without the manager no request can be finished, so there is no grace. */
  readonly #closeWithManager = () => void this.#server.close(0);
  /** The agent that reads streams. It is launched when a stream is first called. */
  #streamAgent: Promise<Handle<StreamTaskAgent>> | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly manager: Manager,
    options: GatewayOptions,
  ) {
    const serve = (served: ServedRequest) => this.#serve(served);
    this.#server = new HttpServer(options, { noun: "gateway", serve, failed: gatewayReport.failed });
    // The manager may be from another copy of the package, and only its own class can read its fields.
    this.#caller = (manager.constructor as typeof AgentManager).membershipOf(manager).caller;
    for (const [name, given] of Object.entries(options.agents))
      this.#agents.set(name, new ExposedAgent(name, given, manager));
  }

  async listen(): Promise<void> {
    const { webhookDispatcher, exchange } = this.#caller;
    await Promise.all([...this.#agents.values()].map((agent) => agent.check()));
    exchange.transport.signal.throwIfAborted();
    await this.#server.listen();
    this.url = this.#server.url;
    this.port = this.#server.port;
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
      await this.#server.close();
      await this.#streamAgent?.then((streamAgent) => streamAgent.$terminate()).catch(() => {});
      this.#caller.exchange.transport.signal.removeEventListener("abort", this.#closeWithManager);
    })();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #serve(served: ServedRequest): Promise<void> {
    const { request, response, baseUrl, signal } = served;
    const { agent, wantsCard } = this.#route(request);
    const card = () => agent.card(baseUrl + pathOf(agent.name), this.#server.isSecured);
    if (wantsCard) return sendCard(request, response, await card());
    const user = await served.admit();
    const streamAgent = () => this.#ensureStreamAgent();
    await serveRpc(served, { agent, caller: this.#caller, user, signal, card, streamAgent });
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
