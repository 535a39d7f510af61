import { setMaxListeners } from "node:events";
import type { AgentServices, ShutdownOptions } from "../agent/agent.js";
import type { AgentDefinition } from "../agent/definition.js";
import type { Handle } from "../agent/handle.js";
import type { Manager } from "../agent/manager.js";
import { scopes } from "../agent/scope.js";
import { Deferred } from "../async/deferred.js";
import type { AgentListener, CallReceiver } from "../exchange/inbound/agent-listener.js";
import type { IncomingCall } from "../exchange/inbound/incoming-call.js";
import type { Ended } from "../exchange/registry/agent-record.js";
import type { Caller } from "../handle/caller.js";
import { createLog, type Log } from "../telemetry/logs/log.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { agentTracer } from "../telemetry/scope.js";
import { currentSpanLink, type SpanLink, untraced } from "../telemetry/spans.js";
import type { LyceumError } from "../wire/errors.js";
import type { Limits } from "../wire/limits.js";
import { DeadlockDetector } from "./dispatch/deadlock-detector.js";
import { Dispatcher } from "./dispatch/dispatcher.js";
import { TaskRunner } from "./dispatch/task-runner.js";
import type { Chore } from "./lifecycle/background-work.js";
import { answerControl } from "./lifecycle/controls.js";
import { Lifecycle } from "./lifecycle/lifecycle.js";
import type { Run, RunEnding, RunPlan, StopRequest, Waiter } from "./run.js";
import { Ledger } from "./state/state-committer.js";

/** What a runtime is given by whoever launches it. */
export interface RunEnvironment {
  caller: Caller;
  /** Makes the manager for the agent's children. */
  childManager(id: string): Manager;
  waiter?: Waiter | undefined;
}

/** The parts of a run that are made on demand, so that an agent that uses none of them stays small. */
interface Made {
  log?: Log;
  tracer?: AgentServices["tracer"];
  manager?: Manager;
  ledger?: Ledger;
  jobs?: TaskRunner;
  cycles?: DeadlockDetector;
}

/** One run of one agent. It holds the parts of the run, and is what the agent and the exchange see of it. */
export class AgentRun implements Run, CallReceiver, AgentServices {
  readonly id: string;
  readonly type: string;
  readonly caller: Caller;
  readonly dispatcher = new Dispatcher(this);
  readonly started: Promise<void>;
  readonly ended: Promise<RunEnding>;
  /** The span of the launch. */
  readonly origin: SpanLink = currentSpanLink();
  readonly lifecycle = new Lifecycle(this);
  readonly chores: Chore[] = [];
  readonly made: Made = {};
  /** Set once the id is claimed, which is before any call can come. */
  port!: AgentListener;

  /** Begins a run. */
  static start(definition: AgentDefinition, plan: RunPlan, environment: RunEnvironment): AgentRun {
    return new AgentRun(definition, plan, environment);
  }

  private constructor(
    readonly definition: AgentDefinition,
    readonly plan: RunPlan,
    private readonly setting: RunEnvironment,
  ) {
    this.id = plan.id;
    this.type = definition.profile.type;
    this.caller = setting.caller;
    setMaxListeners(0, this.signal);
    const askedBefore = definition.bind(this);
    const started = new Deferred();
    this.started = started.promise;
    this.ended = scopes.run({ agent: this.id }, () => this.lifecycle.live(started, setting.waiter ?? {}));
    if (askedBefore) this.shutdown(askedBefore);
  }

  get signal(): AbortSignal {
    return this.lifecycle.signal;
  }

  get limits(): Limits {
    return this.caller.exchange.transport.limits;
  }

  get maxValueBytes(): number {
    return this.limits.maxValueBytes;
  }

  get isStopped(): boolean {
    return this.lifecycle.state === "stopped";
  }

  get log(): Log {
    this.made.log ??= createLog({ id: this.id, type: this.type });
    return this.made.log;
  }

  get tracer(): AgentServices["tracer"] {
    this.made.tracer ??= agentTracer(this.type);
    return this.made.tracer;
  }

  get manager(): Manager {
    if (!this.made.manager) {
      this.made.manager = this.setting.childManager(this.id);
      if (this.isStopped) void this.made.manager.close();
    }
    return this.made.manager;
  }

  get ledger(): Ledger {
    this.made.ledger ??= new Ledger(this);
    return this.made.ledger;
  }

  get hasLedger(): boolean {
    return this.made.ledger !== undefined;
  }

  get jobs(): TaskRunner {
    this.made.jobs ??= new TaskRunner(this);
    return this.made.jobs;
  }

  get cycles(): DeadlockDetector {
    this.made.cycles ??= new DeadlockDetector(this);
    return this.made.cycles;
  }

  get ending(): Ended | undefined {
    return this.lifecycle.ending;
  }

  self(): Handle {
    return this.caller.handle(this.id, this.type);
  }

  shutdown({ terminate, error }: ShutdownOptions): void {
    void this.stop({ reason: error === undefined ? "shutdown" : "error", terminate, error, headers: inject() });
  }

  stop(request: StopRequest): Promise<void> {
    return this.lifecycle.stop(request);
  }

  call(call: IncomingCall): void {
    if (!call.action.startsWith("$") || !answerControl(this, call)) this.dispatcher.accept(call);
  }

  mail(sequence: number): void {
    this.dispatcher.mail(sequence);
  }

  moveToMailbox(from: string): Promise<void> {
    return this.dispatcher.moveToMailbox(from);
  }

  evicted(error: LyceumError): void {
    if (!this.lifecycle.request) report.evicted(this.id, error);
    void this.stop({ reason: error.code === "ID_TAKEN" ? "replaced" : "error", error });
  }

  loopFailed(error: unknown): void {
    this.lifecycle.fault(error);
    if (this.plan.shutdownOnLoopError) void this.stop({ reason: "error", error, headers: inject() });
  }

  async saveState(): Promise<void> {
    if (this.definition.cells.length > 0) await this.ledger.save();
  }

  /** Runs the agent's work outside any call and any trace. */
  detached<T>(work: () => T): T {
    return untraced(() => scopes.run({ agent: this.id }, work));
  }
}
