import { setMaxListeners } from "node:events";
import { hostname } from "node:os";
import type { ShutdownOptions, Surroundings } from "../agent/agent.js";
import type { Anatomy } from "../agent/anatomy.js";
import { type Legacy, scopes } from "../agent/scope.js";
import type { Incoming } from "../exchange/incoming.js";
import { Port, type Receiver } from "../exchange/port.js";
import type { Ended } from "../exchange/registry.js";
import { Deferred, LATE, within } from "../exchange/timing.js";
import type { Caller } from "../handle/caller.js";
import type { Handle } from "../handle/types.js";
import type { Manager } from "../manager/types.js";
import { continuing, inject } from "../telemetry/carrier.js";
import { createLog, type Log } from "../telemetry/log.js";
import { report } from "../telemetry/reports.js";
import { agentTracer } from "../telemetry/scope.js";
import { currentOrigin, type Origin, spans, untraced } from "../telemetry/spans.js";
import type { ChainLink } from "../wire/envelope.js";
import { LyceumError, messageOf, quote } from "../wire/errors.js";
import { type Limits, MAX_CHAIN } from "../wire/limits.js";
import { answerControl } from "./controls.js";
import { Cycles } from "./cycles.js";
import { Dispatcher } from "./dispatcher.js";
import { combined } from "./faults.js";
import { Jobs } from "./jobs.js";
import { Ledger } from "./ledger.js";
import { runBackground } from "./loops.js";
import type { Run, RunEnding, RunPlan, StopRequest } from "./types.js";

/** What a runtime is given by whoever launches it. */
export interface Setting {
  caller: Caller;
  /** Makes the manager for the agent's children. */
  childManager(id: string): Manager;
  /** The calls that wait for this launch. */
  chain?: ChainLink[] | undefined;
}

const MAX_FAULTS = 10;
/** The least time that a stop gives the server to store what it must, however short the grace. */
const STORE_WAIT = 5000;

/** One run of one agent, from claiming its id to giving it up. */
export class Runtime implements Run, Receiver, Surroundings {
  readonly id: string;
  readonly type: string;
  readonly caller: Caller;
  readonly dispatcher = new Dispatcher(this);
  readonly started: Promise<void>;
  readonly ended: Promise<RunEnding>;
  /** The span of the launch. */
  readonly origin: Origin = currentOrigin();
  state: "starting" | "running" | "stopping" | "stopped" = "starting";
  /** Set once the id is claimed, which is before any call can come. */
  port!: Port;
  /** `onStart` as a link in the chains of the calls that it makes, while it runs. */
  startLink: ChainLink | undefined;

  readonly #abort = new AbortController();
  readonly #stopAsked = new Deferred<StopRequest>();
  readonly #quiet = new Deferred();
  #request: StopRequest | undefined;
  readonly #faults: unknown[] = [];
  #loops: Promise<unknown> | undefined;
  #log: Log | undefined;
  #tracer: Surroundings["tracer"] | undefined;
  #manager: Manager | undefined;
  #ledger: Ledger | undefined;
  #jobs: Jobs | undefined;
  #cycles: Cycles | undefined;

  constructor(
    readonly anatomy: Anatomy,
    readonly plan: RunPlan,
    private readonly setting: Setting,
  ) {
    this.id = plan.id;
    this.type = anatomy.profile.type;
    this.caller = setting.caller;
    setMaxListeners(0, this.signal);
    const askedBefore = anatomy.bind(this);
    const started = new Deferred();
    this.started = started.promise;
    this.ended = scopes.run({ agent: this.id }, () => this.#live(started));
    if (askedBefore) this.shutdown(askedBefore);
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  get limits(): Limits {
    return this.caller.exchange.bus.limits;
  }

  get maxValueBytes(): number {
    return this.limits.maxValueBytes;
  }

  get isStopped(): boolean {
    return this.state === "stopped";
  }

  // These are made on demand, so that an agent that uses none of them stays small.

  get log(): Log {
    this.#log ??= createLog({ id: this.id, type: this.type });
    return this.#log;
  }

  get tracer(): Surroundings["tracer"] {
    this.#tracer ??= agentTracer(this.type);
    return this.#tracer;
  }

  get manager(): Manager {
    if (!this.#manager) {
      this.#manager = this.setting.childManager(this.id);
      if (this.isStopped) void this.#manager.close();
    }
    return this.#manager;
  }

  get ledger(): Ledger {
    this.#ledger ??= new Ledger(this);
    return this.#ledger;
  }

  get hasLedger(): boolean {
    return this.#ledger !== undefined;
  }

  get jobs(): Jobs {
    this.#jobs ??= new Jobs(this);
    return this.#jobs;
  }

  get cycles(): Cycles {
    this.#cycles ??= new Cycles(this);
    return this.#cycles;
  }

  /** How the run is ending, for the registry and for callers. */
  get ending(): Ended | undefined {
    const { reason, error = this.#faults[0] } = this.#request ?? {};
    return reason && { reason, error: error === undefined ? undefined : messageOf(error).slice(0, 2000) };
  }

  self(): Handle {
    return this.caller.handle(this.id, this.type);
  }

  shutdown({ terminate, error }: ShutdownOptions): void {
    void this.stop({ reason: error === undefined ? "shutdown" : "error", terminate, error, headers: inject() });
  }

  /** Only the first request counts, except that a later one can still close the mailbox. */
  stop(request: StopRequest): Promise<void> {
    if (this.#request && request.terminate) this.#request.terminate = true;
    if (!this.#request) {
      this.#request = { ...request };
      this.dispatcher.close();
      this.port?.stopTaking();
      this.#stopAsked.resolve(this.#request);
    }
    return this.#quiet.promise;
  }

  call(call: Incoming): void {
    if (!call.action.startsWith("$") || !answerControl(this, call)) this.dispatcher.accept(call);
  }

  mail(sequence: number): void {
    this.dispatcher.mail(sequence);
  }

  moveToMailbox(from: string): Promise<void> {
    return this.dispatcher.moveToMailbox(from);
  }

  evicted(error: LyceumError): void {
    if (!this.#request) report.evicted(this.id, error);
    void this.stop({ reason: error.code === "ID_TAKEN" ? "replaced" : "error", error });
  }

  loopFailed(error: unknown): void {
    this.#fault(error);
    if (this.plan.shutdownOnLoopError) void this.stop({ reason: "error", error, headers: inject() });
  }

  async saveState(): Promise<void> {
    if (this.anatomy.cells.length > 0) await this.ledger.save();
  }

  /** Runs the agent's work outside any call and any trace. */
  detached<T>(work: () => T): T {
    return untraced(() => scopes.run({ agent: this.id }, work));
  }

  async #live(started: Deferred): Promise<RunEnding> {
    const { presence } = this.caller.exchange;
    let failure: { error: unknown } | undefined;
    presence.runs.add(this.plan.run);
    const starting = this.#start().then(
      () => started.resolve(),
      (error) => {
        failure = { error };
        void this.stop({ reason: "error", error, headers: inject() });
      },
    );
    const request = await this.#stopAsked.promise;
    const stop = () => this.#stop(request, starting, () => failure === undefined);
    const terminated = await continuing(request.headers, () => spans.stop(this, request.reason, this.origin, stop));
    presence.runs.delete(this.plan.run);
    started.reject(failure ? failure.error : this.signal.reason);
    const errors = request.error === undefined ? this.#faults : [request.error, ...this.#faults];
    const error = combined(errors, `Agent ${quote(this.id)}`);
    return {
      id: this.id,
      reason: request.reason,
      ...(error !== undefined && { error }),
      faults: this.#faults,
      terminated,
    };
  }

  async #start(): Promise<void> {
    const { anatomy, plan, id } = this;
    const { exchange } = this.caller;
    await exchange.host();
    const owner = { peer: exchange.peer, run: plan.run, host: hostname(), pid: process.pid };
    const claim = { ephemeral: plan.terminateOnError, unused: plan.unused };
    const record = await exchange.registry.claim(id, anatomy.profile, owner, claim);
    if (this.isStopped) return void (await this.#release(plan.terminateOnError));
    this.port = new Port(exchange, record, plan.run, this);
    if (this.#request) this.port.stopTaking();
    await this.port.open();
    await spans.start(this, async () => {
      if (anatomy.cells.length > 0) await this.ledger.load();
      await this.#runOnStart();
      await this.saveState();
      report.started(id);
    });
    if (this.#request) return;
    this.state = "running";
    const loops = anatomy.background.map(([name, member]) => this.detached(() => runBackground(this, name, member)));
    this.#loops = Promise.all(loops);
    this.dispatcher.open();
  }

  async #runOnStart(): Promise<void> {
    this.startLink = [this.id, `start-${this.plan.run}`, `${this.type}/onStart`];
    const chain = [...(this.setting.chain ?? []).slice(1 - MAX_CHAIN), this.startLink];
    const scope: { agent: string; legacy?: Legacy } = { agent: this.id, legacy: { chain } };
    try {
      await scopes.run(scope, () => this.anatomy.agent.onStart());
    } finally {
      scope.legacy = undefined;
      this.startLink = undefined;
    }
  }

  /** The stop, in its order. Gives whether the mailbox was closed. */
  async #stop(request: StopRequest, starting: Promise<void>, hasStarted: () => boolean): Promise<boolean> {
    const { dispatcher, plan, id } = this;
    const { shutdownGrace: grace } = plan;
    const storeWait = Math.max(grace, STORE_WAIT);
    this.state = "stopping";
    const sendAway = async () => {
      await within(storeWait, dispatcher.handOver(this.#terminates(request)));
      this.port?.sendCallersAway(this.#terminates(request), this.ending);
    };
    const sentAway = this.port && sendAway();

    this.#abort.abort(new LyceumError("CANCELLED", `Agent ${quote(id)} is stopping.`));
    if (plan.cancelActionsOnShutdown) {
      // A durable call gets the grace, since one that is cut short must run again.
      for (const each of dispatcher.running) if (!each.incoming.terms.durable) each.abort(this.signal.reason);
      void this.#jobs?.interrupt();
    }
    let began = false;
    const ending = async () => {
      await starting;
      began = hasStarted();
      await Promise.all([dispatcher.idle().then(() => this.#jobs?.idle()), this.#loops]);
    };
    if ((await within(grace, ending())) === LATE)
      report.overstayed(id, began ? "its actions and loops" : "onStart", grace);
    dispatcher.abandon();
    await (sentAway ?? (this.port && sendAway()));

    if (began) await this.#step("onStop", grace, async () => this.anatomy.agent.onStop(request.reason));
    await this.#manager?.close().catch((error) => this.#fault(error));
    await this.#step("its last writes", storeWait, () =>
      Promise.all([this.#jobs?.interrupt(), began && this.#ledger?.flush()]),
    );
    this.state = "stopped";
    this.#quiet.resolve();
    if (!this.port) return false;

    await this.port.flush();
    if (this.#ledger) await within(storeWait, this.#ledger.tidy());
    const terminated = await this.#release(this.#terminates(request));
    this.port.close();
    report.stopped(id, request.reason, terminated);
    return terminated;
  }

  async #step(what: string, grace: number, work: () => Promise<unknown>): Promise<void> {
    try {
      if ((await within(grace, work())) === LATE) report.overstayed(this.id, what, grace);
    } catch (error) {
      report.loopFailed(this.id, `${this.type}: ${what}`, error);
      this.#fault(error);
    }
  }

  #terminates({ terminate, reason }: StopRequest): boolean {
    if (reason === "replaced") return false;
    return terminate ?? (reason === "error" ? this.plan.terminateOnError : this.plan.terminateOnSuccess);
  }

  async #release(terminate: boolean): Promise<boolean> {
    const { id, plan } = this;
    try {
      const ending = this.caller.exchange.registry.end(
        id,
        terminate,
        this.ending,
        ({ owner }) => owner?.run === plan.run,
      );
      const ended = await within(STORE_WAIT, ending);
      if (ended === LATE) report.notReleased(id, "the server did not answer in time");
      return ended === true && terminate;
    } catch (error) {
      report.notReleased(id, error);
      return false;
    }
  }

  #fault(error: unknown): void {
    if (this.#faults.length < MAX_FAULTS) this.#faults.push(error);
  }
}
