// What a handle from `find()` stands for: all agents that match a query. Calls go to the online ones in turn.
import { createHash } from "node:crypto";
import type { AgentStatus, CallOptions, Handle } from "../agent/handle.js";
import type { AgentRecord, Query } from "../exchange/registry/agent-record.js";
import type { Registry } from "../exchange/registry/registry.js";
import { hasCode, LyceumError } from "../wire/errors.js";
import { checkKeys, checkName } from "../wire/option-checks.js";
import type { Binder, Reference } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";
import { type CallAgent, type CallSettings, type Target, targetOf } from "./handle-proxy.js";

/** After this many milliseconds the list of members is fetched again, while calls go on using the old one. */
const REFRESH_AGE = 1000;
/** A list that is older than this is not used at all. */
const MAX_AGE = 10_000;

export interface GroupTargetServices {
  readonly registry: Pick<Registry, "discover" | "onlineOf">;
  readonly maxValueBytes: number;
  readonly bind: Binder;
  readonly call: CallAgent;
  handle(id: string): Handle;
}

interface Members {
  all: AgentRecord[];
  online: AgentRecord[];
  fetchedAt: number;
}

/** Refuses a query that could only match nothing by mistake. */
export function checkQuery(what: string, query: Query, more: string[] = []): void {
  checkKeys(what, query, ["type", "subclasses", "capabilities", ...more]);
  if (query.type !== undefined) checkName("A type", query.type);
  if (query.capabilities !== undefined && !Array.isArray(query.capabilities)) {
    throw new LyceumError("INVALID_ARGUMENT", 'capabilities must be an array, such as ["search"].');
  }
  for (const capability of query.capabilities ?? []) checkName("A capability", capability);
}

export class GroupTarget implements Target {
  readonly id: string;
  readonly reference: Reference;
  #members: Members | undefined;
  /** The fetch in progress, which all who need a new list share. */
  #fetching: Promise<Members> | undefined;
  /** It starts at random, so that many new handles do not all begin with the same agent. */
  #turn = Math.floor(Math.random() * 1024);

  constructor(
    private readonly services: GroupTargetServices,
    private readonly query: Query,
  ) {
    checkQuery("find()", query);
    if (query.type === undefined && !query.capabilities?.length) {
      throw new LyceumError("INVALID_ARGUMENT", "find() needs a type or a capability to look for.");
    }
    this.id = `find:${JSON.stringify(query)}`;
    this.reference = ["Group", query];
  }

  async call(action: string, given: unknown[], options: CallSettings): Promise<unknown> {
    const { bind, call, maxValueBytes } = this.services;
    // The call may leave later or more than once, and must carry the arguments as they are now.
    const args = decodeValue(encodeValue(given, "args", maxValueBytes), bind);
    const deadline = performance.now() + (options.timeout ?? Number.POSITIVE_INFINITY);
    const send = ({ id, type }: AgentRecord, ifOffline: CallOptions["ifOffline"]) => {
      const timeout = Math.max(0, deadline - performance.now());
      return call(id, type, action, args as unknown[], { ...options, timeout, ifOffline });
    };
    const tried = new Set<string>();
    let members = await this.#cachedMembers();
    for (;;) {
      const member = this.#choose(
        members.online.filter(({ id }) => !tried.has(id)),
        options.id,
      );
      if (!member) break;
      try {
        return await send(member, "fail");
      } catch (error) {
        // After any of these the action has certainly not run.
        if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED", "UNKNOWN_AGENT")) throw error;
      }
      tried.add(member.id);
      members = await this.#refresh();
    }
    const offline = this.#choose(
      members.all.filter(({ ephemeral, ending }) => !ephemeral && !ending?.gaveUp),
      options.id,
    );
    if (offline) return send(offline, options.ifOffline);
    const message = `No agent that matches ${JSON.stringify(this.query)} is online. Launch one, or check the query and the namespace.`;
    throw new LyceumError(members.all.length > 0 ? "AGENT_OFFLINE" : "UNKNOWN_AGENT", message);
  }

  async status(): Promise<AgentStatus> {
    const { all, online } = await this.#refresh();
    if (online.length > 0) return "online";
    return all.length > 0 ? "offline" : "unknown";
  }

  async shutdown(terminate: boolean | undefined, options: CallOptions): Promise<void> {
    const { all } = await this.#refresh();
    await Promise.all(all.map(({ id }) => targetOf(this.services.handle(id)).shutdown(terminate, options)));
  }

  /**
   * Picks the next member. A call with an `id` goes to the same agent each time, as far as possible, since only that
   * agent can recognise it as a repeat.
   */
  #choose(members: AgentRecord[], name: string | undefined): AgentRecord | undefined {
    if (name === undefined) return members[this.#turn++ % members.length];
    const weight = ({ id }: AgentRecord) => createHash("sha256").update(`${name}\n${id}`).digest().readUInt32BE();
    return members.toSorted((a, b) => weight(a) - weight(b))[0];
  }

  /** A list that is a little old is used while a new one is fetched. */
  #cachedMembers(): Members | Promise<Members> {
    const members = this.#members;
    const age = performance.now() - (members?.fetchedAt ?? 0);
    if (!members?.online.length || age > MAX_AGE) return this.#refresh();
    if (age > REFRESH_AGE) this.#refresh().catch(() => {});
    return members;
  }

  #refresh(): Promise<Members> {
    this.#fetching ??= this.#fetch().finally(() => {
      this.#fetching = undefined;
    });
    return this.#fetching;
  }

  async #fetch(): Promise<Members> {
    const { registry } = this.services;
    const all = await registry.discover(this.query);
    this.#members = { all, online: await registry.onlineOf(all), fetchedAt: performance.now() };
    return this.#members;
  }
}
