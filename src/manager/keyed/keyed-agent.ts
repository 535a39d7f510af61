// One keyed agent on its host, from the claim of its id until the id is given up.
//
// The id is claimed before the agent is made. So of several hosts that are asked at once, only one makes an agent.
import { WAKE } from "../../agent/definition.js";
import { type Backoff, backoffDelay } from "../../async/backoff.js";
import { Deferred } from "../../async/deferred.js";
import type { Welcome } from "../../exchange/channel/welcome.js";
import type { Exchange } from "../../exchange/exchange.js";
import { randomName } from "../../exchange/nats/subjects.js";
import { type AgentRecord, type Ended, errorText, type Owner } from "../../exchange/registry/agent-record.js";
import type { ActiveList } from "../../exchange/registry/keyed/active-list.js";
import type { AgentRun } from "../../runtime/agent-run.js";
import type { HostClaim, RunPlan } from "../../runtime/run.js";
import { keyedReport, type StartCause, traceColdStart } from "../../telemetry/on-demand/keyed-trace.js";
import { hasCode } from "../../wire/errors.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { ServePlan } from "./serve-plan.js";

/** The first wait is longer than a waiting caller's checks are apart, so each sees the cause of a failed start. */
const RETRY: Backoff = { first: 600, max: 30_000 };
/** A run that fails after this long begins a new series of failures. */
const HEALTHY_AFTER = 60_000;
/** An agent that was started for a caller counts as working for this long, or until it has had a call. */
const AWAITS_CALLER = 250;

/** What all the agents of one host share. */
export interface KeyedAgentServices {
  readonly exchange: Pick<Exchange, "registry" | "presence" | "schedules">;
  readonly plan: ServePlan;
  readonly host: Owner;
  readonly activeList: Pick<ActiveList, "add" | "delete">;
  /** Claims an id for a run, and gives its record before and after. It throws `Declined` if it must not start now. */
  claim(id: string, owner: Owner): Promise<{ before: AgentRecord | undefined; record: AgentRecord }>;
  startRun(args: unknown[], plan: RunPlan, hostClaim: HostClaim): AgentRun;
  workEnded(agent: KeyedAgent): void;
}

/** The agent is not to be started now. `until` is the end of its backoff, if that is why. */
export class Declined {
  constructor(readonly until?: number) {}
}

/** `elsewhere`: it has a live run on another host. */
export type StartOutcome = "started" | "elsewhere" | "failed" | Declined;

type State = "claiming" | "starting" | "running" | "stopping" | "ended";

export class KeyedAgent {
  #lastWorkAt = performance.now();
  readonly #outcome = new Deferred<StartOutcome>();
  readonly #ended = new Deferred();
  readonly #runName = randomName();
  #state: State = "claiming";
  #run: AgentRun | undefined;
  #record: AgentRecord | undefined;
  #earlierFailures = 0;
  #retryAt: number | undefined;
  #unstoredWake: number | undefined;
  /** Set from the claim of an id whose owner had died, until the agent has started. */
  #inheritsTasks = false;
  /** By `performance.now()`. */
  #awaitsCallerUntil = 0;
  #release: Promise<boolean> | undefined;

  constructor(
    private readonly services: KeyedAgentServices,
    readonly id: string,
  ) {}

  /** Neither of these rejects. */
  get outcome(): Promise<StartOutcome> {
    return this.#outcome.promise;
  }

  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  /** Its record as it was claimed, if it was. */
  get record(): AgentRecord | undefined {
    return this.#record;
  }

  /** When it may be tried again, if it ended with an error. In epoch milliseconds. */
  get retryAt(): number | undefined {
    return this.#retryAt;
  }

  /** When a durable task next needs it, if no schedule could be stored for that. In epoch milliseconds. */
  get unstoredWake(): number | undefined {
    return this.#unstoredWake;
  }

  /** When it last had work, by `performance.now()`. */
  get lastWorkAt(): number {
    return this.#lastWorkAt;
  }

  /** Whether it runs with no work, so that a stop would cut nothing short. */
  get isIdle(): boolean {
    if (this.#state !== "running" || this.#run?.isWorking) return false;
    return performance.now() >= this.#awaitsCallerUntil;
  }

  begin(cause: StartCause): void {
    if (cause.hasCaller) this.#awaitsCallerUntil = Number.POSITIVE_INFINITY;
    void this.#live(cause).finally(() => {
      this.#state = "ended";
      this.#ended.resolve();
    });
  }

  /** A channel for the caller at this address, if the agent takes calls. */
  offerChannel(from: string): Welcome | undefined {
    return this.#state === "running" ? this.#run?.offerChannel(from) : undefined;
  }

  /** Its idle time begins anew. */
  hadWork(): void {
    this.#lastWorkAt = performance.now();
  }

  /** Its state and its mailbox are kept, whatever the run options say. */
  stop(reason: "shutdown" | "closed"): Promise<void> {
    if (this.#state !== "ended") this.#state = "stopping";
    void this.#run?.stop({ reason, terminate: false });
    return this.ended;
  }

  async #live(cause: StartCause): Promise<void> {
    const { exchange, host, activeList, plan } = this.services;
    const { id } = this;
    exchange.presence.addRun(this.#runName);
    const listed = activeList.add(id);
    listed.catch(() => {});
    let outcome: StartOutcome = "failed";
    let ending: Ended = { reason: "closed" };
    try {
      const { before, record } = await this.services.claim(id, { ...host, run: this.#runName });
      this.#record = record;
      this.#earlierFailures = before?.ending?.failures ?? 0;
      this.#inheritsTasks = before?.owner !== undefined || before?.ending?.reason === "lost";
      await listed;
      if (this.#state === "claiming") {
        await traceColdStart({ id, type: plan.profile.type }, cause, () => this.#start(record, before === undefined));
        this.#outcome.resolve("started");
        await this.#run?.ended;
      }
    } catch (error) {
      if (error instanceof Declined) outcome = error;
      else if (!this.#record && hasCode(error, "ID_TAKEN")) outcome = "elsewhere";
      else if (this.#state !== "stopping") {
        ending = { reason: "error", error: errorText(error) };
        keyedReport.notStarted(id, error);
      }
    }
    // A run gives the id up itself. This is for an agent that could not be made.
    if (this.#record) await this.#giveUpId(false, ending).catch(() => {});
    else activeList.delete(id);
    exchange.presence.removeRun(this.#runName);
    this.#outcome.resolve(outcome);
  }

  async #start(record: AgentRecord, unused: boolean): Promise<void> {
    const { plan, startRun, workEnded } = this.services;
    const { id } = this;
    this.#state = "starting";
    const args = plan.argsFor(id);
    const hostClaim: HostClaim = {
      record,
      release: (terminate, ending) => this.#giveUpId(terminate, ending),
      workEnded: () => {
        this.#awaitsCallerUntil = 0;
        this.hadWork();
        workEnded(this);
      },
    };
    this.#run = startRun(args, { ...plan.launch.run, id, run: this.#runName, unused }, hostClaim);
    await this.#run.started;
    this.hadWork();
    this.#awaitsCallerUntil = Math.min(this.#awaitsCallerUntil, this.#lastWorkAt + AWAITS_CALLER);
    if (this.#state !== "starting") return;
    this.#state = "running";
    this.#inheritsTasks = false;
  }

  #giveUpId(terminate: boolean, ending: Ended | undefined): Promise<boolean> {
    if (this.#release) return Promise.resolve(false);
    this.#release = this.#recordEnding(
      terminate,
      ending?.reason === "error" && !terminate ? this.#withRetry(ending) : ending,
    );
    return this.#release;
  }

  /** The backoff is in the record, so that all hosts keep to it. `gaveUp` fails the calls that wait for a start. */
  #withRetry(ending: Ended): Ended {
    const earlier = Date.now() - (this.#record as AgentRecord).since > HEALTHY_AFTER ? 0 : this.#earlierFailures;
    this.#retryAt = Date.now() + backoffDelay(RETRY, earlier);
    const gaveUp = this.#state === "starting" || undefined;
    return { ...ending, gaveUp, failures: earlier + 1, retryAt: this.#retryAt };
  }

  /** The tasks that a dead host left were perhaps not resumed, if the start did not get that far. */
  async #scheduleWake(): Promise<void> {
    const { id: agent, mailbox } = this.#record as AgentRecord;
    const mayHaveTasks = this.#inheritsTasks && this.#run?.definition.hasDurableTasks !== false;
    const needed = this.#run?.nextWake ?? (mayHaveTasks ? Date.now() : undefined);
    if (needed === undefined) return;
    const timing = { nextAt: Math.max(needed, this.#retryAt ?? 0) };
    this.#unstoredWake = timing.nextAt;
    await this.services.exchange.schedules.set({
      agent,
      mailbox,
      id: WAKE,
      action: WAKE,
      args: encodeValue([]),
      timing,
    });
    this.#unstoredWake = undefined;
  }

  /** The id leaves the host's list last. If a step before that fails, others take over when this host has gone. */
  async #recordEnding(terminate: boolean, ending: Ended | undefined): Promise<boolean> {
    const { exchange, activeList } = this.services;
    const { id } = this;
    if (!terminate && ending?.reason !== "replaced") await this.#scheduleWake();
    const released = await exchange.registry.end(id, terminate, ending, ({ owner }) => owner?.run === this.#runName);
    activeList.delete(id);
    return released;
  }
}
