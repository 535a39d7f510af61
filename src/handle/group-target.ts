import { createHash } from "node:crypto";
import type { AgentStatus, CallOptions } from "../agent/handle.js";
import type { AgentRecord, Query } from "../exchange/registry/agent-record.js";
import { hasCode, LyceumError } from "../wire/errors.js";
import { checkKeys, checkName } from "../wire/option-checks.js";
import type { Reference } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";
import type { Caller } from "./caller.js";
import { type Sending, type Target, targetOf } from "./handle-proxy.js";

const FRESH = 1000;

interface Members {
  all: AgentRecord[];
  online: AgentRecord[];
  at: number;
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

/** The agents that match a query. Calls go to the online ones in turn. */
export class GroupTarget implements Target {
  readonly id: string;
  readonly reference: Reference;
  #members: Members | undefined;
  #looking: Promise<Members> | undefined;
  #turn = Math.floor(Math.random() * 1024);

  constructor(
    private readonly caller: Caller,
    private readonly query: Query,
  ) {
    checkQuery("find()", query);
    if (query.type === undefined && !query.capabilities?.length) {
      throw new LyceumError("INVALID_ARGUMENT", "find() needs a type or a capability to look for.");
    }
    this.id = `find:${JSON.stringify(query)}`;
    this.reference = ["Group", query];
  }

  async call(action: string, given: unknown[], options: Sending): Promise<unknown> {
    const { caller } = this;
    // The call may leave later or more than once, and must carry the arguments as they are now.
    const args = decodeValue(encodeValue(given, "args", caller.exchange.transport.limits.maxValueBytes), caller.bind);
    const deadline = performance.now() + (options.timeout ?? Number.POSITIVE_INFINITY);
    const send = ({ id, type }: AgentRecord, ifOffline: CallOptions["ifOffline"]) => {
      const timeout = Math.max(0, deadline - performance.now());
      return caller.call(id, type, action, args as unknown[], { ...options, timeout, ifOffline });
    };
    const tried = new Set<string>();
    let members = await this.#known();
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
      members = await this.#look();
    }
    const waiting = this.#choose(
      members.all.filter(({ ephemeral, ending }) => !ephemeral && !ending?.gaveUp),
      options.id,
    );
    if (waiting) return send(waiting, options.ifOffline);
    const message = `No agent that matches ${JSON.stringify(this.query)} is online. Launch one, or check the query and the namespace.`;
    throw new LyceumError(members.all.length > 0 ? "AGENT_OFFLINE" : "UNKNOWN_AGENT", message);
  }

  async status(): Promise<AgentStatus> {
    const { all, online } = await this.#look();
    if (online.length > 0) return "online";
    return all.length > 0 ? "offline" : "unknown";
  }

  async shutdown(terminate: boolean | undefined, options: CallOptions): Promise<void> {
    const { all } = await this.#look();
    await Promise.all(all.map(({ id }) => targetOf(this.caller.handle(id)).shutdown(terminate, options)));
  }

  /** A named call goes to the same agent each time, as far as possible, since only that one knows the name. */
  #choose(members: AgentRecord[], name: string | undefined): AgentRecord | undefined {
    if (name === undefined) return members[this.#turn++ % members.length];
    const weight = ({ id }: AgentRecord) => createHash("sha256").update(`${name}\n${id}`).digest().readUInt32BE();
    return members.toSorted((a, b) => weight(a) - weight(b))[0];
  }

  /** A list that is a little old is used while a new one is fetched. */
  #known(): Members | Promise<Members> {
    const members = this.#members;
    const age = performance.now() - (members?.at ?? 0);
    if (!members?.online.length || age > 10 * FRESH) return this.#look();
    if (age > FRESH) this.#look().catch(() => {});
    return members;
  }

  #look(): Promise<Members> {
    this.#looking ??= this.#fetch().finally(() => {
      this.#looking = undefined;
    });
    return this.#looking;
  }

  async #fetch(): Promise<Members> {
    const { registry } = this.caller.exchange;
    const all = await registry.discover(this.query);
    this.#members = { all, online: await registry.onlineOf(all), at: performance.now() };
    return this.#members;
  }
}
