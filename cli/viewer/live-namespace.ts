// Gives the viewer of `lyceum dev` its live data. It connects only once a page asks, so an unwatched server is left alone.
import { createHash } from "node:crypto";
import type { AgentDetails, LiveAgents, LiveOverview, LiveSource } from "../../collector/live-model.js";
import type { Manager } from "../../src/agent/manager.js";
import { examine } from "../../src/doctor/examine.js";
import type { Caller } from "../../src/handle/caller.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { connect } from "../../src/manager/connect.js";
import type { Examination } from "../../src/wire/health/diagnosis.js";
import { callAction, readStored } from "./agent-access.js";
import { describeAgent, listAgents } from "./agent-listing.js";
import { overviewOf } from "./overview.js";

/** However many pages are open, the hosts are examined at most once in this many milliseconds. */
const EXAMINATION_INTERVAL = 2000;

/** The server that the namespace is on. */
interface ServerAddress {
  url: string;
  token?: string | undefined;
}

/** One namespace of a local server, as the viewer reads it. */
export class LiveNamespace implements LiveSource {
  #server: ServerAddress | undefined;
  #manager: Promise<Manager> | undefined;
  /** `endedAt` is unset while it is under way. */
  #examination: { result: Promise<Examination & { overview: LiveOverview }>; endedAt?: number } | undefined;

  constructor(private readonly namespace: string) {}

  /** The collector starts before the server does, so the address comes later. */
  use(server: ServerAddress): void {
    this.#server = server;
  }

  /**
   * The server's token keeps other users of the machine from the agents, and the viewer must not let them in. The key
   * is made from the token so that it lasts as long, and a browser's history does not hold the token itself.
   */
  get key(): string | undefined {
    const token = this.#server?.token;
    return token ? createHash("sha256").update(`viewer ${token}`).digest("hex").slice(0, 32) : undefined;
  }

  async overview(): Promise<LiveOverview> {
    return (await this.#examine()).overview;
  }

  async agents(text: string): Promise<LiveAgents> {
    return listAgents(await this.#caller(), await this.#examine(), text);
  }

  async agent(id: string): Promise<AgentDetails | undefined> {
    return describeAgent(await this.#caller(), await this.#examine(), id);
  }

  async stored(id: string) {
    return readStored(await this.#caller(), id);
  }

  async call(id: string, action: string, args: string, signal: AbortSignal) {
    return callAction(await this.#caller(), id, action, args, signal);
  }

  async close(): Promise<void> {
    const manager = this.#manager;
    this.#server = undefined;
    await manager?.then((connected) => connected.close()).catch(() => {});
  }

  async #caller(): Promise<Caller> {
    if (!this.#server) throw new Error("The server is not running.");
    const { url, token } = this.#server;
    this.#manager ??= connect({ servers: url, namespace: this.namespace, nats: { token, tls: null } }).catch(
      (error) => {
        this.#manager = undefined;
        throw error;
      },
    );
    return AgentManager.membershipOf(await this.#manager).caller;
  }

  #examine() {
    const last = this.#examination;
    if (last && performance.now() - (last.endedAt ?? Number.POSITIVE_INFINITY) < EXAMINATION_INTERVAL)
      return last.result;
    const result = this.#caller()
      .then((caller) => examine(caller))
      .then((examination) => ({ ...examination, overview: overviewOf(examination) }))
      .finally(() => {
        this.#examination = { result, endedAt: performance.now() };
      });
    this.#examination = { result };
    return result;
  }
}
