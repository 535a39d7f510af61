// The order in which a run starts and stops.
//
// Start: claim the id, listen, load the state, run `onStart`, then start the loops and the calls.
// Stop: take no more calls, move the unstarted ones to the mailbox, wait for the running ones, run `onStop`, stop the
// children, store the state, deliver the last answers, then give the id up.

import { hostname } from "node:os";
import type { Manager } from "../../agent/manager.js";
import { Deferred } from "../../async/deferred.js";
import { LATE, within } from "../../async/timers.js";
import type { Exchange } from "../../exchange/exchange.js";
import { AgentListener, type CallReceiver } from "../../exchange/inbound/agent-listener.js";
import { answerWhileStopping } from "../../exchange/inbound/stop-inspection.js";
import { terminated } from "../../exchange/registry/agent-errors.js";
import { type Ended, errorText } from "../../exchange/registry/agent-record.js";
import { addLiveAgent } from "../../telemetry/live-agents.js";
import { continuing, inject } from "../../telemetry/propagation.js";
import { report } from "../../telemetry/reports.js";
import { currentSpanLink, spans } from "../../telemetry/spans.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { placeOf } from "../../wire/health/code-place.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import { mayInheritTasks, type TaskRunner } from "../dispatch/task-runner.js";
import { combined } from "../errors.js";
import type { Lazy } from "../lazy.js";
import type { HostClaim, RunEnding, StopRequest, Waiter } from "../run.js";
import { outsideAnyCall, type RunContext, runAgentCode } from "../run-context.js";
import { type Persistence, saveState } from "../state/persistence.js";
import type { BackgroundWork } from "./background-work.js";
import { claimOnceFree } from "./id-claim.js";
import { LiveRun } from "./live-run.js";
import { runUntilStop } from "./loops.js";

/** The parts that the lifecycle starts and stops. */
interface LifecycleParts {
  exchange: Exchange;
  receiver: CallReceiver;
  dispatcher: Dispatcher;
  background: BackgroundWork;
  persistence: Lazy<Persistence>;
  tasks: Lazy<TaskRunner>;
  children: Lazy<Manager>;
  hostClaim: HostClaim | undefined;
  /** Says what the run is doing, with at most so many entries of each kind. */
  inspect(most: number): object;
}

/** "stopped" means that the agent's own code has finished. Its id is given up a moment later. */
export type LifecycleState = "starting" | "running" | "stopping" | "stopped";

const MAX_FAULTS = 10;

export class Lifecycle {
  readonly #started = new Deferred();
  readonly #ended = new Deferred<RunEnding>();
  readonly #stopAsked = new Deferred<StopRequest>();
  readonly #codeFinished = new Deferred();
  /** What the agent's own code threw outside any call. It is kept for whoever waits for the agent or closes it. */
  readonly #faults: unknown[] = [];
  /** The span of the launch, to which the traces of timers, events and the stop link. */
  readonly #launchSpan = currentSpanLink();
  #state: LifecycleState = "starting";
  /** The first request to stop. */
  #request: StopRequest | undefined;
  #startFailure: { error: unknown } | undefined;
  /** Set once the id is claimed. */
  #listener: AgentListener | undefined;
  #removeLiveAgent: (() => void) | undefined;
  #loops: Promise<unknown> | undefined;

  /** `stopping` is the controller of the context's signal. */
  constructor(
    private readonly context: RunContext,
    private readonly stopping: AbortController,
    private readonly parts: LifecycleParts,
  ) {}

  get state(): LifecycleState {
    return this.#state;
  }

  get started(): Promise<void> {
    return this.#started.promise;
  }

  get ended(): Promise<RunEnding> {
    return this.#ended.promise;
  }

  get isAskedToStop(): boolean {
    return this.#request !== undefined;
  }

  /** For the parts that work on calls. No call comes before the id is claimed, so for them it always exists. */
  get listener(): AgentListener {
    return this.#listener as AgentListener;
  }

  /** Starts the run. `waiter` is whoever waits for the launch. */
  begin(waiter: Waiter): void {
    this.#ended.resolve(this.#startAndStop(waiter));
  }

  /**
   * Resolves when the agent's own code has finished. Only the first request counts, except that a later one can still
   * ask to terminate.
   */
  stop(request: StopRequest): Promise<void> {
    if (this.#request && request.terminate) this.#request.terminate = true;
    if (!this.#request) {
      this.#request = { ...request };
      this.parts.dispatcher.close();
      this.#listener?.stopTaking();
      this.#stopAsked.resolve(this.#request);
    }
    return this.#codeFinished.promise;
  }

  /** The whole run. It never rejects. */
  async #startAndStop(waiter: Waiter): Promise<RunEnding> {
    const { context } = this;
    const { id, plan, signal } = context;
    const { exchange, inspect } = this.parts;
    exchange.presence.addRun(plan.run);
    const starting = this.#start(waiter).then(
      () => this.#started.resolve(),
      (error) => {
        this.#startFailure = { error };
        void this.stop({ reason: "error", error, headers: inject() });
      },
    );
    const request = await this.#stopAsked.promise;
    const stopAnswering = answerWhileStopping(exchange, id, plan.run, inspect);
    const stop = () => spans.stop(context, request.reason, this.#launchSpan, () => this.#stop(request, starting));
    const terminated = await runAgentCode(context, () => outsideAnyCall(id, () => continuing(request.headers, stop)));
    stopAnswering();
    this.#removeLiveAgent?.();
    exchange.presence.removeRun(plan.run);
    this.#started.reject(this.#startFailure ? this.#startFailure.error : signal.reason);
    const faults = this.#faults;
    const error = combined(request.error === undefined ? faults : [request.error, ...faults], `Agent ${quote(id)}`);
    return { id, reason: request.reason, ...(error !== undefined && { error }), faults, terminated };
  }

  async #start(waiter: Waiter): Promise<void> {
    const { context } = this;
    const { id, definition, plan } = context;
    const { exchange, receiver, dispatcher, background, persistence, tasks } = this.parts;
    definition.onWake(() => tasks.get().wake());
    await exchange.host();
    const owner = { peer: exchange.peer, run: plan.run, host: hostname(), pid: process.pid };
    const claim = { ephemeral: plan.terminateOnError, unused: plan.unused };
    const tryClaim = () => exchange.registry.claim(id, definition.profile, owner, claim);
    const record = this.parts.hostClaim?.record ?? (await claimOnceFree(exchange, id, context.signal, tryClaim));
    // A stop has run out of patience while the claim was on its way.
    if (this.#state === "stopped") return void (await this.#releaseId(plan.terminateOnError));
    this.#listener = new AgentListener(exchange, record, plan.run, receiver);
    this.#removeLiveAgent = addLiveAgent(new LiveRun(record, plan.serviceName, dispatcher, exchange));
    if (this.#request) this.#listener.stopTaking();
    const inheritsTasks = mayInheritTasks(context, exchange);
    await this.#listener.open();
    await spans.start(context, async () => {
      if (definition.cells.length > 0) await persistence.get().load();
      await background.run("hook", "onStart", () => definition.start(), waiter);
      await saveState(context, persistence);
      if ((await inheritsTasks) && !this.#request) await tasks.get().resume();
      report.started(id);
    });
    if (this.#request) return;
    this.#state = "running";
    this.#startLoops();
    dispatcher.open();
  }

  #startLoops(): void {
    const { context } = this;
    const { background, persistence } = this.parts;
    const failed = (error: unknown) => {
      this.#keepFault(error);
      if (context.plan.shutdownOnLoopError) void this.stop({ reason: "error", error, headers: inject() });
    };
    const peers = { background, persistence, launchSpan: this.#launchSpan, failed };
    this.#loops = Promise.all(
      context.definition.background.map(([name, member]) => runUntilStop(context, name, member, peers)),
    );
  }

  /** Gives whether the agent was terminated. */
  async #stop(request: StopRequest, starting: Promise<void>): Promise<boolean> {
    const { id, definition, plan } = this.context;
    const { exchange, dispatcher, background, persistence, tasks, children } = this.parts;
    const grace = plan.shutdownGrace;
    const storeWait = Math.max(grace, exchange.transport.storeWait);
    this.#state = "stopping";
    const callersSentAway = this.#listener && this.#sendCallersAway(request, storeWait);
    this.#abortRunningWork();
    const hasStarted = await this.#waitForRunningWork(starting, grace);
    dispatcher.abandonRunning();
    const tasksLeft = tasks.ifMade?.leave();
    // The id may have been claimed only during the wait.
    await (callersSentAway ?? (this.#listener && this.#sendCallersAway(request, storeWait)));

    const onStop = () => background.run("hook", "onStop", () => definition.agent.onStop(request.reason));
    if (hasStarted) await this.#step("onStop", grace, onStop);
    await children.ifMade?.close().catch((error) => this.#keepFault(error));
    await this.#step("its last writes", storeWait, () =>
      Promise.all([tasksLeft, tasks.ifMade?.interrupt(), hasStarted && persistence.ifMade?.flush()]),
    );
    this.#state = "stopped";
    this.#codeFinished.resolve();
    if (!this.#listener) return false;

    await this.#listener.flush();
    if (persistence.ifMade) await within(storeWait, persistence.ifMade.delivery.idle());
    const terminated = await this.#releaseId(this.#terminates(request));
    this.#listener.close();
    report.stopped(id, request.reason, terminated);
    return terminated;
  }

  /** Empties the queue first, so that the calls that callers then mail can't overtake those that were in it. */
  async #sendCallersAway(request: StopRequest, wait: number): Promise<void> {
    const { dispatcher } = this.parts;
    const emptied = this.#terminates(request)
      ? dispatcher.refuseUnstarted(() => terminated(this.context.id, { ending: this.#ending }))
      : dispatcher.handOverUnstarted();
    await within(wait, emptied);
    this.listener.sendCallersAway(this.#terminates(request), this.#ending);
  }

  #abortRunningWork(): void {
    const { id, plan, signal } = this.context;
    const { dispatcher, tasks } = this.parts;
    this.stopping.abort(new LyceumError("CANCELLED", `Agent ${quote(id)} is stopping.`));
    tasks.ifMade?.drain();
    if (!plan.cancelActionsOnShutdown) return;
    // A durable call gets the grace, since one that is cut short must run again.
    for (const each of dispatcher.running) if (!each.incoming.terms.durable) each.abort(signal.reason);
    void tasks.ifMade?.interrupt();
  }

  /** Waits within the grace for `onStart`, the actions, the tasks and the loops. Gives whether `onStart` succeeded. */
  async #waitForRunningWork(starting: Promise<void>, grace: number): Promise<boolean> {
    const { dispatcher, tasks } = this.parts;
    let hasStarted = false;
    const finished = async () => {
      await starting;
      hasStarted = this.#startFailure === undefined;
      await Promise.all([dispatcher.idle().then(() => tasks.ifMade?.idle()), this.#loops]);
    };
    if ((await within(grace, finished())) === LATE) {
      report.overstayed(this.context.id, hasStarted ? "its actions and loops" : "onStart", grace);
    }
    return hasStarted;
  }

  /** Runs one step of a stop. The stop goes on even if the step fails or takes too long. */
  async #step(what: string, grace: number, work: () => Promise<unknown>): Promise<void> {
    const { id, type } = this.context;
    try {
      if ((await within(grace, work())) === LATE) report.overstayed(id, what, grace);
    } catch (error) {
      report.loopFailed(id, `${type}: ${what}`, error);
      this.#keepFault(error);
    }
  }

  /** Marks the agent as offline or terminated in the registry. Gives whether it is now terminated. */
  async #releaseId(terminate: boolean): Promise<boolean> {
    const { id, plan } = this.context;
    const { registry, transport } = this.parts.exchange;
    try {
      const ending = this.#ending && { ...this.#ending, place: placeOf(this.#request?.error) };
      const releasing =
        this.parts.hostClaim?.release(terminate, ending) ??
        registry.end(id, terminate, ending, ({ owner }) => owner?.run === plan.run);
      const released = await within(transport.storeWait, releasing);
      if (released === LATE) report.notReleased(id, "the server did not answer in time");
      return released === true && terminate;
    } catch (error) {
      report.notReleased(id, error);
      return false;
    }
  }

  /** Whether this stop closes the mailbox for good. A replaced run leaves that to the run that has the id now. */
  #terminates({ terminate, reason }: StopRequest): boolean {
    const { plan } = this.context;
    if (reason === "replaced") return false;
    return terminate ?? (reason === "error" ? plan.terminateOnError : plan.terminateOnSuccess);
  }

  /** How the run is ending, as the registry and the callers are told. */
  get #ending(): Ended | undefined {
    const { reason, error = this.#faults[0] } = this.#request ?? {};
    return reason && { reason, error: error === undefined ? undefined : errorText(error) };
  }

  #keepFault(error: unknown): void {
    if (this.#faults.length < MAX_FAULTS) this.#faults.push(error);
  }
}
