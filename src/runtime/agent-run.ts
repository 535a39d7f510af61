// One run of one agent. This file makes the parts of the run and connects them; the logic is in the parts.

import { setMaxListeners } from "node:events";
import type { AgentServices, ShutdownOptions } from "../agent/agent.js";
import type { AgentDefinition } from "../agent/definition.js";
import type { Handle } from "../agent/handle.js";
import type { Manager } from "../agent/manager.js";
import { scopes } from "../agent/scope.js";
import type { Welcome } from "../exchange/channel/welcome.js";
import type { CallReceiver } from "../exchange/inbound/agent-listener.js";
import type { IncomingCall } from "../exchange/inbound/incoming-call.js";
import { StateRepository } from "../exchange/storage/state-repository.js";
import type { Caller } from "../handle/caller.js";
import { createLog, type Log } from "../telemetry/logs/log.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { agentTracer } from "../telemetry/scope.js";
import type { LyceumError } from "../wire/errors.js";
import { DeadlockDetector } from "./dispatch/deadlock-detector.js";
import { Dispatcher } from "./dispatch/dispatcher.js";
import { MailboxReader } from "./dispatch/mailbox-reader.js";
import { TaskRunner } from "./dispatch/task-runner.js";
import { Lazy } from "./lazy.js";
import { BackgroundWork } from "./lifecycle/background-work.js";
import { answerControl } from "./lifecycle/controls.js";
import { inspect } from "./lifecycle/inspection.js";
import { Lifecycle } from "./lifecycle/lifecycle.js";
import { activityOf } from "./lifecycle/reporting/activity.js";
import { HostReporter } from "./lifecycle/reporting/host-reporter.js";
import { ownedBy, watchForStrayErrors } from "./lifecycle/stray-errors.js";
import type { HostClaim, Run, RunEnding, RunPlan, StopRequest, Waiter } from "./run.js";
import type { RunContext } from "./run-context.js";
import { Persistence } from "./state/persistence.js";

/** What a run is given by whoever launches it. */
export interface RunEnvironment {
  caller: Caller;
  /** Makes the manager for the agent's children. */
  childManager(id: string): Manager;
  waiter?: Waiter | undefined;
  hostClaim?: HostClaim | undefined;
}

/** A run as others see it. To its launcher it is a `Run`, to the exchange a `CallReceiver`, and to the agent its services. */
export class AgentRun implements Run, CallReceiver, AgentServices {
  readonly #context: RunContext;
  readonly #caller: Caller;
  readonly #lifecycle: Lifecycle;
  readonly #dispatcher: Dispatcher;
  readonly #background: BackgroundWork;
  readonly #children: Lazy<Manager>;
  readonly #stateRepository = new Lazy(() => new StateRepository(this.#caller.exchange, this.id));
  readonly #persistence = new Lazy(() => this.#makePersistence());
  readonly #mailboxReader = new Lazy(() => this.#makeMailboxReader());
  readonly #tasks = new Lazy(
    () =>
      new TaskRunner(this.#context, {
        caller: this.#caller,
        persistence: this.#persistence,
        mailbox: () => this.#lifecycle.listener.record.mailbox,
      }),
  );
  #deadlockDetector: DeadlockDetector | undefined;
  #log: Log | undefined;
  #tracer: AgentServices["tracer"] | undefined;

  /** Begins a run. It throws if the agent is an instance that has been launched before. */
  static start(definition: AgentDefinition, plan: RunPlan, environment: RunEnvironment): AgentRun {
    definition.addCapabilities(plan.capabilities);
    const run = new AgentRun(definition, plan, environment);
    const earlyShutdown = definition.bind(run);
    watchForStrayErrors(plan.run, plan.id, run);
    const activity = (most: number) => activityOf(run.#context, run.#inspect(most), run.#dispatcher.running);
    HostReporter.of(environment.caller.exchange).add({ id: plan.id, run: plan.run, activity }, run.ended);
    ownedBy(plan.run, () => scopes.run({ agent: plan.id }, () => run.#lifecycle.begin(environment.waiter ?? {})));
    if (earlyShutdown) run.shutdown(earlyShutdown);
    return run;
  }

  private constructor(
    readonly definition: AgentDefinition,
    plan: RunPlan,
    { caller, childManager, hostClaim }: RunEnvironment,
  ) {
    const stopping = new AbortController();
    const { signal } = stopping;
    setMaxListeners(0, signal);
    const { limits } = caller.exchange.transport;
    const { lease } = caller.exchange.presence;
    const context = {
      id: plan.id,
      type: definition.profile.type,
      definition,
      plan,
      limits,
      bind: caller.bind,
      lease,
      signal,
    };
    this.#context = context;
    this.#caller = caller;
    this.#background = new BackgroundWork(context);
    this.#children = new Lazy(() => {
      const manager = childManager(plan.id);
      if (this.#lifecycle.state === "stopped") void manager.close();
      return manager;
    });
    this.#dispatcher = new Dispatcher(context, {
      handles: caller,
      figures: HostReporter.of(caller.exchange).figures,
      hostClaim,
      persistence: this.#persistence,
      tasks: this.#tasks,
      mailboxReader: this.#mailboxReader,
      mailbox: () => this.#lifecycle.listener.mailbox,
      suspectDeadlock: () => this.#deadlocks.suspect(),
    });
    this.#lifecycle = new Lifecycle(context, stopping, {
      exchange: caller.exchange,
      receiver: this,
      dispatcher: this.#dispatcher,
      background: this.#background,
      persistence: this.#persistence,
      tasks: this.#tasks,
      children: this.#children,
      hostClaim,
      inspect: (most) => this.#inspect(most),
    });
  }

  // For the launcher

  get started(): Promise<void> {
    return this.#lifecycle.started;
  }

  get ended(): Promise<RunEnding> {
    return this.#lifecycle.ended;
  }

  stop(request: StopRequest): Promise<void> {
    return this.#lifecycle.stop(request);
  }

  /** Whether a call, a stream, a task or the handler of an event is under way. Timers and loops don't count. */
  get isWorking(): boolean {
    if (this.#dispatcher.hasWork || this.#tasks.ifMade?.isWorking) return true;
    if (this.#persistence.ifMade?.committer.committing.size) return true;
    return this.#background.running.some(({ kind }) => kind === "event");
  }

  /** When a durable task next needs the agent, in epoch milliseconds. */
  get nextWake(): number | undefined {
    return this.#tasks.ifMade?.nextWake;
  }

  /** Only once it has started. */
  offerChannel(from: string): Welcome | undefined {
    return this.#lifecycle.listener.offerChannel(from);
  }

  // For the agent

  get id(): string {
    return this.#context.id;
  }

  get signal(): AbortSignal {
    return this.#context.signal;
  }

  get log(): Log {
    this.#log ??= createLog({ id: this.id, type: this.#context.type });
    return this.#log;
  }

  get tracer(): AgentServices["tracer"] {
    this.#tracer ??= agentTracer(this.#context.type);
    return this.#tracer;
  }

  get manager(): Manager {
    return this.#children.get();
  }

  self(): Handle {
    return this.#caller.handle(this.id, this.#context.type);
  }

  shutdown({ terminate, error }: ShutdownOptions): void {
    void this.stop({ reason: error === undefined ? "shutdown" : "error", terminate, error, headers: inject() });
  }

  // For the exchange

  call(call: IncomingCall): void {
    if (!call.action.startsWith("$") || !this.#answerControl(call)) this.#dispatcher.accept(call);
  }

  mail(sequence: number): void {
    this.#dispatcher.expectMail(sequence);
  }

  moveToMailbox(from: string): Promise<void> {
    return this.#dispatcher.moveToMailbox(from);
  }

  findStateLoss(): Promise<LyceumError | undefined> | undefined {
    return this.#stateRepository.ifMade?.findLoss();
  }

  evicted(error: LyceumError): void {
    if (!this.#lifecycle.isAskedToStop) report.evicted(this.id, error);
    void this.stop({ reason: error.code === "ID_TAKEN" ? "replaced" : "error", error });
  }

  #answerControl(call: IncomingCall): boolean {
    return answerControl(call, this.#context, {
      tasks: this.#tasks,
      webhooks: this.#caller.webhookDispatcher,
      stop: (request) => this.stop(request),
      inspect: (most) => this.#inspect(most),
      waits: () => this.#deadlocks.waits(),
    });
  }

  #inspect(most: unknown) {
    return inspect(this.#context, most, {
      state: this.#lifecycle.state,
      dispatcher: this.#dispatcher,
      committing: this.#persistence.ifMade?.committer.committing ?? [],
      tasks: this.#tasks.ifMade?.running ?? [],
      background: this.#background.running,
      exchange: this.#caller.exchange,
    });
  }

  get #deadlocks(): DeadlockDetector {
    this.#deadlockDetector ??= new DeadlockDetector(this.#context, {
      caller: this.#caller,
      dispatcher: this.#dispatcher,
      mailboxReader: this.#mailboxReader,
      persistence: this.#persistence,
      onStartId: () => this.#background.onStartId,
    });
    return this.#deadlockDetector;
  }

  #makeMailboxReader(): MailboxReader {
    return new MailboxReader(this.#context, this.#lifecycle.listener, this.#persistence, this.#caller.exchange);
  }

  #makePersistence(): Persistence {
    const { id, plan } = this.#context;
    const { exchange } = this.#caller;
    return new Persistence(this.#context, {
      repository: this.#stateRepository.get(),
      mailbox: this.#lifecycle.listener.mailbox,
      ownsId: async () => (await exchange.registry.read(id))?.owner?.run === plan.run,
      stop: (request) => void this.stop(request),
      slots: this.#dispatcher,
      isStopped: () => this.#lifecycle.state === "stopped",
      suspectDeadlock: () => this.#deadlocks.suspect(),
    });
  }
}
