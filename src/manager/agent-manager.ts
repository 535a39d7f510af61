// The `Manager` that users get from `connect()`, and that agents get as `this.manager`. It gives each launch a
// Supervisor, and stops them all when it closes.

import type { Agent, AgentClass } from "../agent/agent.js";
import { checkTypeIsUnique } from "../agent/class-checks.js";
import { isAgentClass, profileOf, withCapabilities } from "../agent/definition.js";
import type { Handle, HandleControls } from "../agent/handle.js";
import type {
  AgentStats,
  DiscoverQuery,
  LaunchOptions,
  Manager,
  ServedType,
  ServeOptions,
  WaitOptions,
} from "../agent/manager.js";
import type { Ending } from "../agent/run-options.js";
import { scopes } from "../agent/scope.js";
import type { Task } from "../agent/task.js";
import { inCleanContext } from "../async/clean-context.js";
import { announceStop } from "../exchange/inbound/stop-inspection.js";
import type { Query } from "../exchange/registry/agent-record.js";
import { keyedId } from "../exchange/registry/keyed/keyed-names.js";
import { checkQuery } from "../handle/group-target.js";
import { type Target, targetOf } from "../handle/handle-proxy.js";
import { combined } from "../runtime/errors.js";
import { inheritedServiceName } from "../telemetry/live-agents.js";
import { LyceumError } from "../wire/errors.js";
import { checkFlag, checkKeys, checkName } from "../wire/option-checks.js";
import { waitFor } from "./agent-waits.js";
import { executorFor, startInline } from "./executors/executors.js";
import { HOST_TYPE } from "./executors/pool-run.js";
import { KeyedHost } from "./keyed/keyed-host.js";
import { keyedTypeOf, planServing } from "./keyed/serve-plan.js";
import { checkedCapabilities, generateId, planLaunch } from "./launch-plan.js";
import type { Membership } from "./membership.js";
import { statsOf } from "./stats.js";
import { StopOrder } from "./stop-order.js";
import { Supervisor } from "./supervisor.js";

const MAX_UNREPORTED = 100;

/** The supervisor behind a handle that `launch` gave. It lives as long as the handle, for a later `wait`. */
const supervisors = new WeakMap<Target, Supervisor>();

/** A manager. With an `owner` it is that agent's own, and leaves the connection open when it closes. */
export class AgentManager implements Manager {
  readonly #membership: Membership;
  readonly #owner: string | undefined;
  readonly #running = new StopOrder<Supervisor>();
  readonly #served = new Set<KeyedHost>();
  /** The servers, such as gateways, whose open requests need this manager. */
  readonly #servers = new Set<{ close(): Promise<void> }>();
  /** The latest agents whose loops or hooks threw. `close` throws those errors, unless a `wait` has reported them. */
  readonly #endedWithFaults: { supervisor: Supervisor; faults: unknown[] }[] = [];
  /** Set by the first `close`. Nothing is launched after that. */
  #closing: Promise<void> | undefined;

  constructor(membership: Membership, owner?: string) {
    this.#membership = membership;
    this.#owner = owner;
  }

  /** What a manager is connected with, for the command line and the gateway. */
  static membershipOf(manager: Manager): Membership {
    return (manager as AgentManager).#membership;
  }

  /** Has the manager close a server before it stops anything else. Gives the function that undoes this. */
  static closeFirst(manager: Manager, server: { close(): Promise<void> }): () => void {
    const servers = (manager as AgentManager).#servers;
    servers.add(server);
    return () => servers.delete(server);
  }

  async launch<A extends Agent>(agent: AgentClass<A> | A, options?: LaunchOptions): Promise<Handle<A>> {
    this.#checkOpen();
    const membership = this.#membership;
    const plan = planLaunch(agent, options);
    const childManager = (id: string) => new AgentManager(membership, id);
    const { agent: source, inherited } = scopes.getStore() ?? {};
    const waiter = { source, parent: inherited?.id, chain: inherited?.chain };
    const startRun = executorFor(plan, { membership, childManager, parent: this.#owner, waiter });
    // The supervisor's promises last as long as the handle, and must not keep the launcher's call, and so its agent.
    const supervisor = inCleanContext(() => new Supervisor(membership.caller.exchange, plan, startRun));
    const started = scopes.run(undefined, () => supervisor.start());
    inCleanContext(() => this.#track(supervisor));
    await started;
    this.#running.started(supervisor);
    return this.#handleOf(supervisor) as Handle<A>;
  }

  async register<A extends Agent>(
    Class: AgentClass<A>,
    options: { id?: string; capabilities?: readonly string[] } = {},
  ): Promise<Handle<A>> {
    this.#checkOpen();
    checkKeys("register()", options, ["id", "capabilities"]);
    if (!isAgentClass(Class)) throw new LyceumError("INVALID_ARGUMENT", "register() takes a class that extends Agent.");
    const { caller } = this.#membership;
    const profile = withCapabilities(profileOf(Class), checkedCapabilities(options.capabilities));
    checkTypeIsUnique(Class, profile.type);
    const { id = generateId(profile.type) } = options;
    checkName("An agent's id", id);
    await caller.exchange.presence.domainGuard.checkBeforeCreating();
    await caller.exchange.registry.register(id, profile);
    return caller.handle(id, profile.type) as Handle<A>;
  }

  async serve(Class: AgentClass, options?: ServeOptions): Promise<ServedType> {
    this.#checkOpen();
    const membership = this.#membership;
    const plan = planServing(Class, options);
    const home = { membership, parent: this.#owner, childManager: (id: string) => new AgentManager(membership, id) };
    const serviceName = plan.launch.run.serviceName ?? inheritedServiceName(this.#owner);
    const host: KeyedHost = new KeyedHost(
      membership.caller.exchange,
      plan,
      (args, run, hostClaim) => startInline(Class, args, { ...run, serviceName }, home, { hostClaim }),
      () => this.#served.delete(host),
    );
    this.#served.add(host);
    await inCleanContext(() => host.open());
    return host;
  }

  get<A extends Agent = Agent>(agent: AgentClass<A> | string, key: string): Handle<A> {
    const { caller } = this.#membership;
    const type = keyedTypeOf(agent);
    const id = keyedId(type, key);
    caller.exchange.keys.addType(type);
    return caller.handle(id, type) as Handle<A>;
  }

  handle<A extends Agent = Agent>(id: string): Handle<A> {
    return this.#membership.caller.handle(id) as Handle<A>;
  }

  async discover<A extends Agent = Agent>(options: DiscoverQuery<A> = {}): Promise<Handle<A>[]> {
    const { online, ...given } = checkedQuery("discover()", options);
    const { caller } = this.#membership;
    const { registry } = caller.exchange;
    const query = withTypeName(given);
    checkQuery("discover()", query, ["online"]);
    const all = (await registry.discover(query)).filter(({ type }) => type !== HOST_TYPE || query.type === HOST_TYPE);
    const live = new Set(online === undefined ? [] : await registry.onlineOf(all));
    const found = all.filter((record) => online === undefined || live.has(record) === online);
    return found.map(({ id, type }) => caller.handle(id, type) as Handle<A>);
  }

  find<A extends Agent = Agent>(query: Omit<DiscoverQuery<A>, "online">): Handle<A> {
    return this.#membership.caller.find(withTypeName(checkedQuery("find()", query))) as Handle<A>;
  }

  task<R = unknown>(id: string): Task<R> {
    return this.#membership.caller.task(id) as Task<R>;
  }

  running(): Handle[] {
    return this.#running.launches.map((supervisor) => this.#handleOf(supervisor));
  }

  async stats(handle: HandleControls): Promise<AgentStats> {
    const { exchange, call } = this.#membership.caller;
    return statsOf(exchange, call, oneAgent(handle).id);
  }

  async wait(handles: Iterable<HandleControls>, options: WaitOptions = {}): Promise<Ending[]> {
    const { caller } = this.#membership;
    if (typeof handles?.[Symbol.iterator] !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", "wait() takes an array of handles, such as wait([handle]).");
    }
    const agents = [...handles].map(oneAgent).map((target) => {
      const running = caller.launched.withId(target.id).at(-1) as Supervisor | undefined;
      const ended = this.#endedWithFaults.findLast(
        ({ supervisor }) => supervisor.id === target.id && !supervisor.reported,
      );
      return { id: target.id, supervisor: running ?? supervisors.get(target) ?? ended?.supervisor };
    });
    return waitFor(caller.exchange, agents, options);
  }

  close(): Promise<void> {
    if (this.#closing) return this.#closing.catch(() => {});
    this.#closing = scopes.run(undefined, () => this.#close());
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    if (this.#servers.size > 0) await Promise.all([...this.#servers].map((server) => server.close()));
    const { exchange } = this.#membership.caller;
    const running = this.#running.launches;
    for (const { id, runName, ended } of running) void ended.then(announceStop(exchange, id, runName));
    // Keyed agents come first, since they are newer than any launch that they rely on.
    if (this.#served.size > 0) await Promise.all([...this.#served].map((host) => host.close()));
    await this.#running.stopAll((supervisor) => supervisor.requestStop({ reason: "closed" }));
    await Promise.all(running.map(({ ended }) => ended));
    if (this.#owner === undefined) await this.#membership.close();
    const faults = this.#endedWithFaults.flatMap(({ supervisor, faults }) => (supervisor.reported ? [] : faults));
    if (faults.length > 0) throw combined(faults, "The agents of this manager");
  }

  #handleOf(supervisor: Supervisor): Handle {
    const handle = this.#membership.caller.handle(supervisor.id, supervisor.type);
    supervisors.set(targetOf(handle), supervisor);
    return handle;
  }

  #track(supervisor: Supervisor): void {
    const { launched } = this.#membership.caller;
    this.#running.began(supervisor);
    launched.add(supervisor);
    void supervisor.ended.then(({ faults }) => {
      this.#running.delete(supervisor);
      launched.delete(supervisor);
      if (faults.length > 0 && this.#endedWithFaults.push({ supervisor, faults }) > MAX_UNREPORTED)
        this.#endedWithFaults.shift();
    });
  }

  #checkOpen(): void {
    if (!this.#closing) return;
    const whose = this.#owner === undefined ? "The manager is closed" : "The agent has stopped or closed its manager";
    throw new LyceumError("CLOSED", `${whose}, so it launches and registers nothing more.`);
  }
}

function oneAgent(handle: unknown): Target {
  const target = targetOf(handle);
  if (target.reference[0] !== "Group") return target;
  throw new LyceumError("INVALID_ARGUMENT", "A handle from find() stands for no one agent. Use those of discover().");
}

function checkedQuery<Q extends DiscoverQuery>(what: string, query: Q): Q {
  if (typeof query !== "object" || query === null) {
    throw new LyceumError("INVALID_ARGUMENT", `${what} takes a query, such as { type: Counter }.`);
  }
  checkFlag("online", query.online);
  checkFlag("subclasses", query.subclasses);
  return query;
}

function withTypeName({ type, ...rest }: Omit<DiscoverQuery, "online">): Query {
  if (type === undefined) return rest;
  return { type: isAgentClass(type) ? profileOf(type).type : type, ...rest };
}
