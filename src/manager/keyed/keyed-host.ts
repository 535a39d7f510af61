// One call of `serve()`: a host of one keyed type. It starts an agent when it is asked to, or when it finds mail for one.
//
// No mail is left without an agent. Whoever stores mail for an agent that takes no calls asks for a start afterwards,
// and a host looks at the mailbox after it has given up an id. Whichever of the two comes second starts the agent.

import { hostname } from "node:os";
import type { AgentClass } from "../../agent/agent.js";
import { AgentDefinition } from "../../agent/definition.js";
import type { Description } from "../../agent/description.js";
import type { ServedType } from "../../agent/manager.js";
import { inCleanContext } from "../../async/clean-context.js";
import { mapBounded } from "../../async/concurrency.js";
import { pause, realTimers, within } from "../../async/timers.js";
import type { Exchange } from "../../exchange/exchange.js";
import { randomName } from "../../exchange/nats/subjects.js";
import type { AgentRecord, Owner } from "../../exchange/registry/agent-record.js";
import { ActiveList } from "../../exchange/registry/keyed/active-list.js";
import { START_TIMEOUT } from "../../exchange/registry/keyed/key-starter.js";
import { type StartRequest, StartRequests } from "../../exchange/registry/keyed/start-requests.js";
import { mailboxKey } from "../../exchange/storage/keys.js";
import { keyedReport, type StartCause, startCause } from "../../telemetry/on-demand/keyed-trace.js";
import { ActiveAgents } from "./active-agents.js";
import { HostWatch } from "./host-watch.js";
import { Declined, KeyedAgent, type KeyedAgentServices, type StartOutcome } from "./keyed-agent.js";
import type { ServePlan } from "./serve-plan.js";

/** A call waits for the end of a backoff that is this close. With more of it left, the call fails at once. */
const SHORT_BACKOFF = 1500;
/** The most ids that wait here for room, or for the end of a backoff. The search for mail finds the others. */
const MAX_WAITING = 10_000;
const STOPS_AT_ONCE = 256;
/** The bounds of the wait for a wake that this host keeps itself. An agent that is woken early stops again. */
const WAKE_AFTER = { least: 600, most: 86_400_000 };

export class KeyedHost implements ServedType {
  readonly type: string;
  readonly #agents: ActiveAgents;
  readonly #requests: StartRequests;
  readonly #watch: HostWatch;
  readonly #forAgents: KeyedAgentServices;
  readonly #since = Date.now();
  /** The starts that are under way, by id. */
  readonly #starts = new Map<string, Promise<StartOutcome | "full">>();
  readonly #waitingForRoom = new Set<string>();
  readonly #retries = new Map<string, NodeJS.Timeout>();
  /** These stand in for the schedules that could not be stored, for agents whose durable tasks sleep. */
  readonly #wakes = new Map<string, NodeJS.Timeout>();
  /** The looks at the mailboxes of agents that have stopped. */
  readonly #followUps = new Set<Promise<void>>();
  /** Whether the last key had no record. The next is then claimed without a read. */
  #expectsNewKey = true;
  readonly #stopping = new AbortController();
  #description: Description | undefined;
  #joined: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly plan: ServePlan,
    startRun: KeyedAgentServices["startRun"],
    private readonly onClosed: () => void,
  ) {
    this.type = plan.profile.type;
    const host = { peer: exchange.peer, run: randomName(), host: hostname(), pid: process.pid };
    const activeList = new ActiveList(exchange.stores.registry, this.type, host.run);
    this.#agents = new ActiveAgents(plan, () => this.#startWaiting());
    this.#requests = new StartRequests(exchange, this.type, {
      start: (request) => void this.#answer(request),
      describe: (id) => {
        // Actions are fields, so only an instance has them. This one is never started.
        this.#description ??= AgentDefinition.of(plan.launch.agent as AgentClass, plan.argsFor(id)).describe(this.type);
        return this.#description;
      },
    });
    this.#watch = new HostWatch(exchange, plan, host, activeList, {
      has: (id) => this.#agents.get(id) !== undefined,
      start: (id) => this.#startOrWait(id, startCause()),
    });
    const claim = (id: string, owner: Owner) => this.#claim(id, owner);
    const workEnded = (agent: KeyedAgent) => {
      this.#agents.used(agent);
      if (this.#waitingForRoom.size > 0) realTimers.setImmediate(() => this.#startWaiting());
    };
    this.#forAgents = { exchange, plan, host, activeList, claim, startRun, workEnded };
  }

  /** Resolves when this host takes calls, and has tried to start the keys that are always to run. */
  async open(): Promise<void> {
    this.#joined = this.#join();
    await this.#joined.catch(async (error) => {
      await this.close();
      throw error;
    });
    await Promise.all([...this.plan.always].map((id) => this.#startOrWait(id, startCause())));
    this.#watch.start();
    keyedReport.serving(this.type);
  }

  close(): Promise<void> {
    this.#closed ??= inCleanContext(() => this.#close());
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #join(): Promise<void> {
    const { exchange } = this;
    exchange.keys.addType(this.type);
    await Promise.all([exchange.host(), exchange.stores.mail.create()]);
    await this.#watch.join();
    await this.#requests.open();
  }

  async #close(): Promise<void> {
    const { transport } = this.exchange;
    this.#stopping.abort();
    await within(transport.storeWait, Promise.allSettled([this.#joined]));
    this.#watch.stop();
    for (const timer of [...this.#retries.values(), ...this.#wakes.values()]) realTimers.clearTimeout(timer);
    await this.#requests.close();
    // Those with work come last, so that their grace does not hold up the others.
    const agents = this.#agents.all.sort((a, b) => Number(b.isIdle) - Number(a.isIdle));
    await mapBounded(agents, STOPS_AT_ONCE, (agent) => within(transport.limits.outageGrace, agent.stop("closed")));
    if (transport.connected) await within(transport.storeWait, Promise.all(this.#followUps));
    await this.#watch.leave();
    this.onClosed();
  }

  /** The answer does not wait for a slow `onStart`. The call then waits at the agent, where deadlocks are found. */
  async #answer(request: StartRequest): Promise<void> {
    const { id } = request;
    const cause = startCause(request.headers, request.hasCaller);
    const outcome = await within(START_TIMEOUT / 2, this.#start(id, cause));
    if (outcome === "full" && this.#watch.hasOthers && request.passOn()) return;
    if (outcome === "full") this.#waitForRoom(id);
    const welcome = request.caller === undefined ? undefined : this.#agents.get(id)?.offerChannel(request.caller);
    request.answer(outcome !== "full" && outcome !== "failed" && !(outcome instanceof Declined), welcome);
  }

  async #startOrWait(id: string, cause: StartCause): Promise<void> {
    if ((await this.#start(id, cause)) === "full") this.#waitForRoom(id);
  }

  /** It never rejects. A host that is closing counts as full. */
  #start(id: string, cause: StartCause): Promise<StartOutcome | "full"> {
    let start = this.#starts.get(id) ?? this.#agents.get(id)?.outcome;
    if (start) return start;
    start = this.#startAfterBackoff(id, cause).finally(() => this.#starts.delete(id));
    this.#starts.set(id, start);
    return start;
  }

  async #startAfterBackoff(id: string, cause: StartCause): Promise<StartOutcome | "full"> {
    const outcome = await this.#startWithRoom(id, cause);
    if (!(outcome instanceof Declined) || outcome.until === undefined) return outcome;
    const left = outcome.until - Date.now();
    if (!cause.hasCaller || left > SHORT_BACKOFF) {
      this.#retryAt(id, outcome.until);
      return outcome;
    }
    await pause(left + 1, this.#stopping.signal);
    return this.#startWithRoom(id, cause);
  }

  async #startWithRoom(id: string, cause: StartCause): Promise<StartOutcome | "full"> {
    const { registry } = this.exchange;
    const { signal } = this.#stopping;
    // No agent is stopped to make room for one that runs elsewhere.
    if (this.#agents.isFull && this.#watch.hasOthers) {
      const isOnline = registry.read(id).then((record) => registry.isOnline(record));
      if (await isOnline.catch(() => false)) return "elsewhere";
    }
    while (this.#agents.isFull && !signal.aborted) {
      const idle = this.#agents.longestIdle;
      if (!idle) return "full";
      keyedReport.stopping(idle.id, "room");
      await idle.stop("shutdown");
    }
    if (signal.aborted) return "full";
    const agent = new KeyedAgent(this.#forAgents, id);
    this.#agents.add(agent);
    const ended = agent.ended.then(() => this.#ended(agent));
    inCleanContext(() => agent.begin(cause));
    const outcome = await agent.outcome;
    if (outcome !== "started") await ended;
    return outcome;
  }

  async #claim(id: string, owner: Owner) {
    let before: AgentRecord | undefined;
    const admit = (old: AgentRecord | undefined) => {
      before = old;
      if (!old) return;
      if (old.status === "terminated" || old.type !== this.type) throw new Declined();
      // After a server's restart, the owner is most likely still on its way back.
      if (old.owner && old.owner.peer !== owner.peer && this.#watch.hasJustReconnected) throw new Declined();
      // A host that is newer than the failure may have the fix.
      const retryAt = old.since >= this.#since ? old.ending?.retryAt : undefined;
      if (retryAt !== undefined && retryAt > Date.now()) throw new Declined(retryAt);
    };
    const options = { ephemeral: false, unused: this.#expectsNewKey, admit };
    try {
      const record = await this.exchange.registry.claim(id, this.plan.profile, owner, options);
      return { before, record };
    } finally {
      this.#expectsNewKey = before === undefined;
    }
  }

  #ended(agent: KeyedAgent): void {
    const { id, record, retryAt } = agent;
    this.#agents.delete(agent);
    this.#startWaiting();
    if (agent.unstoredWake !== undefined) this.#wakeAt(id, agent.unstoredWake);
    if (retryAt !== undefined) this.#retryAt(id, retryAt);
    else if (record) this.#followUp(id, record);
  }

  #wakeAt(id: string, time: number): void {
    if (this.#stopping.signal.aborted) return;
    const wake = () => {
      this.#wakes.delete(id);
      void this.#startOrWait(id, startCause());
    };
    const wait = Math.min(Math.max(time - Date.now(), WAKE_AFTER.least), WAKE_AFTER.most);
    const timer = inCleanContext(() => realTimers.setTimeout(wake, wait).unref());
    realTimers.clearTimeout(this.#wakes.get(id));
    this.#wakes.set(id, timer);
  }

  #retryAt(id: string, time: number): void {
    if (this.#stopping.signal.aborted || this.#retries.has(id) || this.#retries.size >= MAX_WAITING) return;
    const retry = () => {
      this.#retries.delete(id);
      this.#followUp(id);
    };
    const timer = inCleanContext(() => realTimers.setTimeout(retry, time - Date.now() + 1).unref());
    this.#retries.set(id, timer);
  }

  /** Has an agent started again if it is always to run, or if it has mail. */
  #followUp(id: string, known?: AgentRecord): void {
    const { registry, stores, keys } = this.exchange;
    const look = async () => {
      if (this.plan.always.has(id) && !this.#stopping.signal.aborted) {
        // The start that has just ended may still be noted as under way.
        await this.#starts.get(id);
        return void this.#startOrWait(id, startCause());
      }
      const record = known ?? (await registry.read(id));
      const mail = record && (await stores.mail.last(mailboxKey(id, record.mailbox)));
      if (mail) keys.startSoon(id, mail.headers);
    };
    // If this fails, the search for mail finds the agent.
    const followUp = look()
      .catch(() => {})
      .finally(() => this.#followUps.delete(followUp));
    this.#followUps.add(followUp);
  }

  #waitForRoom(id: string): void {
    if (this.#stopping.signal.aborted || this.#waitingForRoom.size >= MAX_WAITING) return;
    if (this.#waitingForRoom.size === 0) keyedReport.full(this.type, this.plan.maxAgents);
    this.#waitingForRoom.add(id);
  }

  #startWaiting(): void {
    const [id] = this.#waitingForRoom;
    if (id === undefined || (this.#agents.isFull && !this.#agents.longestIdle)) return;
    this.#waitingForRoom.delete(id);
    void this.#startOrWait(id, startCause());
  }
}
