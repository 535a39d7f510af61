// `startGateway`: routes each HTTP request to an agent, and then serves the agent's card or hands over to json-rpc.ts.
import type { IncomingMessage } from "node:http";
import { AGENT_CARD_PATH } from "@a2a-js/sdk";
import type { Handle } from "../../agent/handle.js";
import type { Manager } from "../../agent/manager.js";
import { scopes } from "../../agent/scope.js";
import { onAbort, within } from "../../async/timers.js";
import type { Caller } from "../../handle/caller.js";
import { HttpServer, type ServedRequest } from "../../http/http-server.js";
import { HTTP_OPTIONS } from "../../http/options.js";
import { HttpRefusal } from "../../http/refusal.js";
import type { AgentManager } from "../../manager/agent-manager.js";
import { gatewayReport } from "../../telemetry/a2a-trace.js";
import { untraced } from "../../telemetry/spans.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { checkFlag, checkKeys } from "../../wire/option-checks.js";
import { type ProtocolVersion, PUSH_FORMATS } from "../protocol/push-formats.js";
import type { Gateway, GatewayOptions } from "../types.js";
import { CardSender } from "./agent-card.js";
import { CallerTasks } from "./caller-tasks.js";
import { digest } from "./digest.js";
import { ExposedAgent } from "./exposed-agent.js";
import { serveRpc } from "./json-rpc.js";
import { TaskListing } from "./listing/task-listing.js";
import { StreamTaskAgent } from "./stream-task-agent.js";

/** The second is where clients before A2A 0.3 look, and some of 0.3 still do. */
const CARD_PATHS = [AGENT_CARD_PATH, ".well-known/agent.json"];

/** Serves agents over A2A 1.0 and 0.3, as JSON-RPC with server-sent events. */
export async function startGateway(manager: Manager, options: GatewayOptions): Promise<Gateway> {
  checkKeys("startGateway()", options ?? {}, ["agents", "legacyClients", ...HTTP_OPTIONS]);
  if (Object.keys(options?.agents ?? {}).length === 0 || Array.isArray(options.agents)) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      "startGateway() needs agents by name, such as { agents: { echo: handle } }.",
    );
  }
  checkFlag("legacyClients", options.legacyClients);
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
  readonly #cardSenders = new Map<ExposedAgent, CardSender>();
  readonly #listing = new TaskListing();
  readonly #takesLegacy: boolean;
  /** The manager may be from another copy of the package, and only its own class can read its fields. */
  readonly #Manager: typeof AgentManager;
  /** These stop it from closing with its manager. */
  #unlistens: (() => void)[] = [];
  /** The agent that reads streams. It is launched when a stream is first called. */
  #streamAgent: { instance: StreamTaskAgent; handle: Promise<Handle<StreamTaskAgent>> } | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly manager: Manager,
    options: GatewayOptions,
  ) {
    const serve = (served: ServedRequest) => this.#serve(served);
    // It runs only requests in JSON, which a browser sends to another origin only after a preflight has passed.
    const service = { noun: "gateway", leavesOriginsToProxy: true, serve, failed: gatewayReport.failed };
    this.#server = new HttpServer(options, service);
    this.#takesLegacy = options.legacyClients ?? true;
    this.#Manager = manager.constructor as typeof AgentManager;
    this.#caller = this.#Manager.membershipOf(manager).caller;
    for (const [name, given] of Object.entries(options.agents)) {
      const agent = new ExposedAgent(name, given, manager);
      this.#agents.set(name, agent);
      this.#cardSenders.set(agent, new CardSender(this.#takesLegacy));
    }
  }

  async listen(): Promise<void> {
    const { webhookDispatcher, exchange } = this.#caller;
    await Promise.all([...this.#agents.values()].map((agent) => agent.check()));
    exchange.transport.signal.throwIfAborted();
    await this.#server.listen();
    this.url = this.#server.url;
    this.port = this.#server.port;
    for (const { name, bodies } of Object.values(PUSH_FORMATS)) webhookDispatcher.addFormat(name, bodies);
    webhookDispatcher.standBy();
    this.#unlistens = [
      this.#Manager.closeFirst(this.manager, this),
      // Once the connection has ended no request can be finished, so there is no grace.
      onAbort(exchange.transport.signal, () => void this.#server.close(0)),
    ];
  }

  urlOf(name: string): string {
    if (this.#agents.has(name)) return this.url + pathOf(name);
    const known = [...this.#agents.keys()].join(", ");
    throw new LyceumError("INVALID_ARGUMENT", `The gateway has no agent ${quote(name)}. It has: ${known}.`);
  }

  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const deadline = performance.now() + this.#server.grace;
    await this.#server.close();
    if (this.#streamAgent) {
      const { instance, handle } = this.#streamAgent;
      await within(deadline - performance.now(), instance.finished());
      await handle.then((streamAgent) => streamAgent.$terminate()).catch(() => {});
    }
    for (const unlisten of this.#unlistens) unlisten();
  }

  async #serve(served: ServedRequest): Promise<void> {
    const takesLegacy = this.#takesLegacy;
    const { agent, wantsCard } = this.#route(served.request);
    if (wantsCard) {
      const versions: ProtocolVersion[] = takesLegacy ? ["1.0", "0.3"] : ["1.0"];
      const card = await agent.card(served.baseUrl + pathOf(agent.name), versions, this.#server.isSecured);
      return this.#cardSenders.get(agent)?.send(served, card);
    }
    const user = await served.admit();
    const tasks = new CallerTasks(this.#caller, digest(agent.name, user));
    const context = { agent, user, tasks, closing: this.#server.closing, streamAgent: () => this.#ensureStreamAgent() };
    await serveRpc(served, context, { listing: this.#listing, takesLegacy });
  }

  #route({ url = "/", method }: IncomingMessage): { agent: ExposedAgent; wantsCard: boolean } {
    const [path = ""] = url.split("?");
    const cardPath = CARD_PATHS.find((each) => path.endsWith(`/${each}`));
    const wantsCard = cardPath !== undefined;
    // Some clients add the card's path to a URL that ends in a slash already.
    const name = decoded((wantsCard ? path.slice(0, -cardPath.length) : path).replace(/^\/+|\/{1,2}$/g, ""));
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
    const running = await known?.handle.catch(() => {});
    if (running && this.#caller.launched.has(running.$id)) return running;
    if (!this.#streamAgent || this.#streamAgent === known) {
      const instance = new StreamTaskAgent(this.#agents);
      this.#streamAgent = { instance, handle: untraced(() => this.manager.launch(instance)) };
    }
    return this.#streamAgent.handle;
  }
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
