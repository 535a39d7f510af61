// What a handle from `find()` stands for: all agents that match a query. Calls go to the online ones in turn.
import type { Description } from "../agent/description.js";
import type { AgentStatus, CallOptions, Handle } from "../agent/handle.js";
import { BoundedSet } from "../async/bounded-set.js";
import { mapBounded } from "../async/concurrency.js";
import { LATE, within } from "../async/timers.js";
import type { Query } from "../exchange/registry/agent-record.js";
import type { Group, Member } from "../exchange/registry/groups/group.js";
import type { GroupTable } from "../exchange/registry/groups/group-table.js";
import { type BoundedWait, choose, onlineMember, storedMember } from "../exchange/registry/groups/member-choice.js";
import type { Registry } from "../exchange/registry/registry.js";
import { hasCode, LyceumError } from "../wire/errors.js";
import { checkKeys, checkName } from "../wire/option-checks.js";
import type { Binder, Reference } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";
import { asControl, type CallAgent, type CallSettings, type Target, targetOf } from "./handle-proxy.js";

const STOPS_AT_ONCE = 256;
const UNKNOWN_ACTIONS_REMEMBERED = 100;

/** The actions that a member's run is known not to have. */
const unknownActions = new WeakMap<Member, BoundedSet<string>>();
/** The actions that a member's run has said it has, if it was asked. */
const describedActions = new WeakMap<Member, Set<string>>();

export interface GroupTargetServices {
  readonly registry: Pick<Registry, "matching">;
  readonly groups: Pick<GroupTable, "groupOf">;
  readonly maxValueBytes: number;
  readonly bind: Binder;
  readonly call: CallAgent;
  handle(id: string): Handle;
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
    const timeLeft = () => Math.max(0, deadline - performance.now());
    const wait: BoundedWait = (step) => this.#within(timeLeft(), step, options.signal);
    const send = ({ id, type }: Member, ifOffline: CallOptions["ifOffline"]) =>
      call(id, type, action, args as unknown[], { ...options, timeout: timeLeft(), ifOffline });

    const group = this.#group();
    const update = group.use();
    if (update) await wait(update);
    const tried = new Set<Member>();
    const isWorthTrying = (member: Member) => !tried.has(member) && !lacksAction(member, action);
    for (;;) {
      const member = await onlineMember(group, isWorthTrying, options.id, wait);
      if (!member) break;
      tried.add(member);
      try {
        // Nobody would hear that the agent lacks the action of such a call, so it is asked beforehand.
        if (options.durable && options.oneWay && !(await wait(this.#mayHave(member, action)))) continue;
        return await send(member, "fail");
      } catch (error) {
        // After any of these the action has certainly not run.
        if (hasCode(error, "UNKNOWN_ACTION")) noteUnknown(member, action);
        else if (hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED", "UNKNOWN_AGENT"))
          group.reread([member]).catch(() => {});
        else throw error;
      }
    }
    // If no online member has the action, one of them says which it has.
    const last =
      choose(group, group.online, (member) => lacksAction(member, action), options.id) ??
      (await storedMember(group, ({ takesMail }) => takesMail, options.id, wait));
    if (last) return send(last, options.ifOffline);
    const message = `No agent that matches ${JSON.stringify(this.query)} is online. Launch one, or check the query and the namespace.`;
    const exists = await storedMember(group, () => true, undefined, wait);
    throw new LyceumError(exists ? "AGENT_OFFLINE" : "UNKNOWN_AGENT", message);
  }

  async status(): Promise<AgentStatus> {
    const group = this.#group();
    await group.look();
    for (let [member] = group.online; member; [member] = group.online) {
      if (await group.check([member])) return "online";
    }
    return (await storedMember(
      group,
      () => true,
      undefined,
      (step) => step,
    ))
      ? "offline"
      : "unknown";
  }

  async shutdown(terminate: boolean | undefined, options: CallOptions): Promise<void> {
    const { registry, handle } = this.services;
    const failures: unknown[] = [];
    const stop = (id: string) => targetOf(handle(id)).shutdown(terminate, options);
    for await (const page of registry.matching(this.query)) {
      await mapBounded(page, STOPS_AT_ONCE, ({ id }) => stop(id).catch((error) => failures.push(error)));
    }
    if (failures.length > 0) throw failures[0];
  }

  #group(): Group {
    return this.services.groups.groupOf(this.id, this.query);
  }

  /** False if the member says that it lacks the action. */
  async #mayHave(member: Member, action: string): Promise<boolean> {
    if (!describedActions.has(member)) {
      const asked = this.services.call(member.id, member.type, "$describe", [], asControl()) as Promise<Description>;
      const description = await asked.catch(() => {});
      if (!description) return true;
      describedActions.set(member, new Set(description.actions.map(({ name }) => name)));
    }
    if (!describedActions.get(member)?.has(action)) noteUnknown(member, action);
    return !lacksAction(member, action);
  }

  async #within<T>(ms: number, step: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    const result = await (signal || Number.isFinite(ms) ? within(ms, step, signal) : step);
    if (result !== LATE) return result;
    const search = `The search for an agent that matches ${JSON.stringify(this.query)}`;
    if (signal?.aborted) throw new LyceumError("CANCELLED", `${search} was cancelled.`, { cause: signal.reason });
    throw new LyceumError("TIMEOUT", `${search} timed out, and the call was not sent. Allow more time.`);
  }
}

function lacksAction(member: Member, action: string): boolean {
  return unknownActions.get(member)?.has(action) === true;
}

function noteUnknown(member: Member, action: string): void {
  const actions = unknownActions.get(member) ?? new BoundedSet<string>(UNKNOWN_ACTIONS_REMEMBERED);
  unknownActions.set(member, actions);
  actions.add(action);
}
