// One call at its agent, from its arrival until its answer: runs the action, has its effect stored, and answers.

import type { NamedAction } from "../../agent/definition.js";
import { checkArguments } from "../../agent/schema.js";
import { type Call, type InheritedContext, type Scope, scopes } from "../../agent/scope.js";
import { after } from "../../async/timers.js";
import type { CallListener, IncomingCall } from "../../exchange/inbound/incoming-call.js";
import { AgentTrace, isObserved, oneWayFailed } from "../../telemetry/call-trace.js";
import type { TimedCall } from "../../telemetry/figures/action-series.js";
import { CallTimer } from "../../telemetry/figures/call-timer.js";
import type { HostFigures } from "../../telemetry/figures/host-figures.js";
import { continuing } from "../../telemetry/propagation.js";
import { isTaskKnownOnlyByAnswer, traceIdIn } from "../../wire/envelope.js";
import { type CancelCode, cancellation, hasCode, LyceumError, messageOf, quote } from "../../wire/errors.js";
import { DONE, errorOf, failed, type Outcome, thrown } from "../../wire/outcome.js";
import { decodeValue, malformed } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { isAbort, isNamedAsAbort } from "../errors.js";
import type { Lazy } from "../lazy.js";
import { outsideAnyCall, type RunContext, runAgentCode } from "../run-context.js";
import type { Persistence } from "../state/persistence.js";
import { ArrivedCall } from "./arrived-call.js";
import { CallView, type HandleSource } from "./call-view.js";
import { NestedTaskIds } from "./nested-task-ids.js";
import { isStream, StreamWriter } from "./stream-writer.js";
import type { TaskRunner } from "./task-runner.js";

/**
 * Where a call is at its agent. A running one holds a slot; a committing one waits for the state to be stored.
 * A repeating one is a second copy of a named or durable call, and waits for the first copy's answer.
 */
export type Phase = "queued" | "repeating" | "running" | "committing" | "over";

/** What an execution needs from the rest of the run. */
export interface ExecutionPeers {
  handles: HandleSource;
  persistence: Lazy<Persistence>;
  tasks: Lazy<TaskRunner>;
  figures: HostFigures;
}

/** Whoever keeps the queue and the slots. */
export interface Scheduler {
  /** How many calls are queued. */
  readonly waiting: number;
  /** Takes a queued call out of the queue, and fails it. */
  remove(execution: Execution, error: LyceumError): void;
  /** Frees a running call's slot. */
  release(execution: Execution): void;
  /** Starts a repeating call after all, since the copy that it waited for has left no answer. */
  retry(execution: Execution): void;
}

/** Two timers that are set for one deadline may fire this many milliseconds apart. */
const TIMER_ROUNDING = 5;

/** A call's error. It is wrapped because an action may throw `undefined`. */
type Failure = { error: unknown };

/** It is also the scope in which the action's code runs, and what the calls made there inherit from. */
export class Execution extends ArrivedCall implements Scope, InheritedContext, CallListener, TimedCall {
  readonly timer = new CallTimer();

  #phase: Phase = "queued";
  #trace: AgentTrace | undefined;
  #abort: AbortController | undefined;
  /** The first reason for which the action was told to stop. */
  #cancelled: LyceumError | undefined;
  #cancelDeadline: (() => void) | undefined;
  #stream: StreamWriter | undefined;
  #call: Call | undefined;
  #taskIds: NestedTaskIds | undefined;

  constructor(
    context: RunContext,
    private readonly peers: ExecutionPeers,
    private readonly scheduler: Scheduler,
    incoming: IncomingCall,
  ) {
    super(context, incoming);
  }

  /** Opens the call's span, and from now on hears of a cancel and of the deadline. */
  arrive(): void {
    const { context, incoming } = this;
    const { terms, deadline } = incoming;
    if (!terms.quiet && isObserved(context.id)) {
      this.#trace = AgentTrace.start(this, context.type, incoming.headers, incoming.mailed?.time);
    }
    incoming.listener = this;
    if (deadline !== undefined) this.#cancelDeadline = after(deadline - Date.now(), () => this.cancel("TIMEOUT"));
  }

  get phase(): Phase {
    return this.#phase;
  }

  get traceId(): string | undefined {
    return this.#trace?.traceId ?? traceIdIn(this.headers);
  }

  get exampleTraceId(): string | undefined {
    return this.headers?.traceparent?.endsWith("0") ? undefined : this.traceId;
  }

  get isStream(): boolean {
    return this.#stream !== undefined;
  }

  /** It is made on demand, since most actions never look at it. */
  get signal(): AbortSignal {
    if (!this.#abort) {
      this.#abort = new AbortController();
      if (this.#cancelled) this.#abort.abort(this.#cancelled);
    }
    return this.#abort.signal;
  }

  get inherited(): InheritedContext | undefined {
    return this.#phase === "running" ? this : undefined;
  }

  get call(): Call {
    this.#call ??= new CallView(this, this.peers.handles);
    return this.#call;
  }

  taskIdFor(action: string): string | undefined {
    const { taskId } = this.incoming.terms;
    if (taskId === undefined) return undefined;
    this.#taskIds ??= new NestedTaskIds(taskId);
    return this.#taskIds.next(action);
  }

  /** Runs the action. `waited` tells whether it had to queue. */
  start(waited: boolean): void {
    this.#phase = "running";
    this.timer.started(waited);
    if (this.#cancelled) return this.#aborted(failed(this.#cancelled), this.#cancelled);
    const invoke = () => scopes.run(this, () => this.#invoke());
    const { terms, mailed } = this.incoming;
    if (terms.durable && mailed) this.#trace?.tried(this.peers.persistence.get().tries.of(mailed.sequence));
    runAgentCode(this.context, () =>
      this.#trace ? this.#trace.run(waited, invoke) : continuing(this.incoming.headers, invoke),
    );
  }

  /** Answers with the outcome of an earlier copy of the same call. If that leaves none, this copy runs. */
  async repeat(earlier: Outcome | Promise<Outcome | undefined>): Promise<void> {
    this.#phase = "repeating";
    const outcome = await earlier;
    if (!outcome) return this.scheduler.retry(this);
    this.#trace?.repeated();
    this.#end(outcome.kind === "result" ? undefined : { error: errorOf(outcome, this.context.bind) });
    this.peers.persistence.get().delivery.deliver(this.incoming, outcome, true);
  }

  /** Fails a call that has not started. */
  refuse(error: LyceumError): void {
    this.#answer(failed(error), { error });
  }

  refuseOwnName(): void {
    const message = `The call to ${this.method} has the id ${quote(this.id)} of the call or task that waits for it at the same agent, and would get that one's answer. Give it an id of its own.`;
    const error = new LyceumError("CALL_CYCLE", message);
    this.#end({ error });
    this.peers.persistence.get().delivery.dismiss(this.incoming, failed(error));
  }

  cancel(code: CancelCode, why?: string): void {
    const how = code === "TIMEOUT" ? "passed its deadline" : `was cancelled${why ? `: ${why}` : ""}`;
    const error = cancellation(code, `The call to ${this.method} of agent ${quote(this.agent)} ${how}.`);
    if (this.#phase === "queued") {
      this.#cancelled = error;
      this.scheduler.remove(this, error);
    } else if (this.#phase === "repeating") {
      this.abort(error);
    } else if (this.#phase === "running") {
      this.abort(error);
      // The action may ignore its signal, and the caller must not wait for that.
      this.incoming.answer(failed(error));
    }
  }

  credit(items: number, bytes: number): void {
    this.#stream?.credit(items, bytes);
  }

  /** Aborts the action's signal. It may still return a result. */
  abort(error: LyceumError): void {
    if (this.#cancelled) return;
    this.#cancelled = error;
    // The signal's listeners are the agent's code.
    if (this.#abort) runAgentCode(this.context, () => outsideAnyCall(this.agent, () => this.#abort?.abort(error)));
  }

  /** Cuts a running call short because its agent is stopping. */
  interrupt(): void {
    if (this.#phase !== "running") return;
    if (this.isRecorded) this.peers.persistence.get().interrupted(this);
    this.abandon();
    this.scheduler.release(this);
  }

  /** Ends a call that this run can't finish. A durable one is left for the next run. */
  abandon(): void {
    if (this.#phase === "over") return;
    if (this.incoming.terms.durable) {
      this.handedOver();
      this.incoming.detach();
      return;
    }
    const message = `Agent ${quote(this.agent)} stopped before ${this.method} had finished and its effect was stored.`;
    this.refuse(this.#cancelled ?? new LyceumError("CANCELLED", message));
  }

  /** Ends the call here with no answer, because it is in the mailbox and will be read from there. */
  handedOver(): void {
    this.#phase = "over";
    this.#cancelDeadline?.();
    this.#trace?.handedOver();
  }

  #invoke(): void {
    const { member } = this.namedAction as NamedAction;
    let args: unknown[] | Promise<unknown[]>;
    try {
      const given = decodeValue(this.incoming.body, this.context.bind);
      if (!Array.isArray(given)) throw malformed("its arguments are not an array");
      this.#trace?.capture("arguments", given);
      args = member.input ? checkArguments(this.method, member.input, given) : given;
    } catch (error) {
      return this.#failed(error);
    }
    if (Array.isArray(args)) this.#run(args);
    else
      args.then(
        (checked) => this.#run(checked),
        (error) => this.#failed(error),
      );
  }

  #run(args: unknown[]): void {
    const action = this.namedAction as NamedAction;
    if (action.member.kind === "task") return this.#startTask(action, args);
    const returned = (value: unknown) => this.#returned(value);
    let value: unknown;
    try {
      value = action.member.run.apply(this.context.definition.agent, args);
      if (typeof (value as PromiseLike<unknown> | undefined)?.then === "function") {
        Promise.resolve(value).then(returned, (error) => this.#threw(error));
        return;
      }
    } catch (error) {
      return this.#threw(error);
    }
    this.#returned(value);
  }

  /** If the call has failed meanwhile and can't be repeated, nobody would learn of its task. So that is cancelled. */
  #startTask(action: NamedAction, args: unknown[]): void {
    const { taskId, globalId } = this.incoming.terms;
    const tasks = this.peers.tasks.get();
    tasks.start(taskId ?? this.id, action, args, globalId || taskId !== undefined).then(
      (task) => {
        const isUnseen = this.#cancelled && !this.incoming.replier && isTaskKnownOnlyByAnswer(this.incoming.terms);
        if (isUnseen) tasks.tell(task.id, (run) => run.cancel()).catch(() => {});
        this.#returned(task);
      },
      (error) => this.#aborted(failed(error), error),
    );
  }

  #returned(value: unknown): void {
    if (isStream(value)) return void this.#streamOut(value);
    if (this.oneWay && !this.isRecorded) return this.#finish(DONE);
    let body: Uint8Array;
    try {
      body = encodeValue(value, "result", this.context.limits.maxValueBytes);
    } catch (error) {
      const { code, message } = error as LyceumError;
      return this.#failed(
        new LyceumError(code, `${this.method} of agent ${quote(this.agent)} ran, but its ${message}`),
      );
    }
    this.#trace?.capture("result", value);
    this.#finish({ kind: "result", body });
  }

  async #streamOut(items: AsyncIterable<unknown>): Promise<void> {
    if (this.isRecorded) {
      const message = `${this.method} is a stream, and a stream can't be durable or named. Use a task instead.`;
      return this.#failed(new LyceumError("INVALID_ARGUMENT", message));
    }
    const stream = new StreamWriter(this.incoming, this.signal, this.context.limits.maxValueBytes);
    this.#stream = stream;
    const failure = await stream.write(items);
    this.#trace?.streamed(stream.count);
    if (!failure) this.#finish(DONE);
    else if (failure.own) this.#failed(failure.error);
    else this.#threw(failure.error);
  }

  #threw(error: unknown): void {
    const { signal: stopping } = this.context;
    const isStop = isAbort(error, stopping) || (this.isRecorded && stopping.aborted && isNamedAsAbort(error));
    // A call that its caller has given up is over, even if that came during a stop.
    const isGivenUp = this.#cancelled !== undefined && this.#cancelled !== stopping.reason;
    if (this.incoming.terms.durable && isStop && !isGivenUp) this.#leaveToNextRun();
    else if (this.#cancelled && isAbort(error, this.signal)) this.#aborted(failed(this.#cancelled), this.#cancelled);
    else if (isStop) this.#aborted(failed(stopping.reason), stopping.reason);
    // Many libraries turn an abort into an error of their own, and a nested call fails at the deadline that it inherited.
    else if (this.#cancelled || this.#isAtDeadline(error)) this.#aborted(thrown(error), error);
    else this.#finish(thrown(error), { error });
  }

  /** A durable action has ended at the stop. If it changed nothing, what others have changed can still be stored. */
  #leaveToNextRun(): void {
    const { holders, committer } = this.peers.persistence.get();
    if (!holders.mayHaveChanged(this)) committer.forget(this);
    this.interrupt();
  }

  #isAtDeadline(error: unknown): boolean {
    return hasCode(error, "TIMEOUT") && this.deadline !== undefined && this.deadline - Date.now() < TIMER_ROUNDING;
  }

  /**
   * The call failed because the framework ended it, which is not its answer: a repeat of a recorded call should run.
   * But if it has changed the state, a repeat would change it again, so then the failure is stored like an answer.
   */
  #aborted(outcome: Outcome, error: unknown): void {
    if (this.#phase !== "running") return;
    if (!this.isRecorded) return this.#finish(outcome, { error });
    const persistence = this.peers.persistence.get();
    if (persistence.holders.mayHaveChanged(this)) {
      const code = error instanceof LyceumError ? error.code : "CANCELLED";
      const message = `The call ${quote(this.id)} to ${this.method} was cut short: ${messageOf(error)} It may have changed the state by then, and that change is kept, so a repeat does not run. Check the state, and use a new id to run it again.`;
      return this.#finish(failed(new LyceumError(code, message)), { error });
    }
    this.#end({ error });
    persistence.aborted(this, outcome);
    this.scheduler.release(this);
  }

  #failed(error: unknown): void {
    this.#finish(failed(error), { error });
  }

  #finish(outcome: Outcome, failure?: Failure): void {
    if (this.#phase !== "running") return;
    if (this.isRecorded || this.context.definition.cells.length > 0) void this.#commit(outcome, failure);
    else this.#answer(outcome, failure);
    this.scheduler.release(this);
  }

  async #commit(outcome: Outcome, failure: Failure | undefined): Promise<void> {
    const { committer, delivery } = this.peers.persistence.get();
    const since = performance.now();
    this.#phase = "committing";
    this.timer.returned();
    const stored = await committer.commit(this, outcome);
    if (this.#phase !== "committing") return;
    this.#trace?.committed(since);
    if (!stored) return this.abandon();
    const ending = stored === outcome ? failure : { error: errorOf(stored) };
    if (!this.isRecorded) return this.#answer(stored, ending);
    this.#end(ending);
    delivery.deliver(this.incoming, stored, false);
  }

  #answer(outcome: Outcome, failure: Failure | undefined): void {
    this.incoming.answer(outcome);
    this.#end(failure);
  }

  #end(failure: Failure | undefined): void {
    this.#phase = "over";
    this.#cancelDeadline?.();
    if (this.namedAction && !this.incoming.terms.quiet) {
      // An action that ignores its signal may return a result, and its caller has had a timeout all the same.
      const seen = this.#cancelled ? { error: this.#cancelled } : failure;
      this.peers.figures.add(this.context.type, this, this.scheduler.waiting, seen);
    }
    if (!failure) return this.#trace?.succeeded();
    const { error } = failure;
    if (this.oneWay) {
      const log = () => oneWayFailed(this, this.context.type, error);
      if (this.#trace) this.#trace.within(log);
      else log();
    }
    this.#trace?.failed(error, error === this.#cancelled);
  }
}
