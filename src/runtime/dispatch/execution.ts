import type { NamedAction } from "../../agent/definition.js";
import { checkArguments } from "../../agent/schema.js";
import { type Call, type InheritedContext, type Scope, scopes } from "../../agent/scope.js";
import { after } from "../../async/timers.js";
import type { CallListener, IncomingCall } from "../../exchange/inbound/incoming-call.js";
import { AgentTrace, type CallFacts, isObserved, oneWayFailed } from "../../telemetry/call-trace.js";
import { continuing } from "../../telemetry/propagation.js";
import type { ChainLink } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import { DONE, errorOf, failed, type Outcome, thrown } from "../../wire/outcome.js";
import { MAX_CHAIN } from "../../wire/size-bounds.js";
import { decodeValue, malformed } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { AgentRun } from "../agent-run.js";
import { isAbort } from "../errors.js";
import { isStream, StreamWriter } from "./stream-writer.js";

/** Where a call is at its agent. A running one holds a slot; a committing one waits for the state to be stored. */
export type Phase = "queued" | "running" | "committing" | "over";

/** One call on the agent's side, from its arrival until its answer. It is the scope of the action's code. */
export class Execution implements Scope, InheritedContext, CallFacts, CallListener {
  phase: Phase = "queued";
  readonly arrivedAt = Date.now();
  readonly trace: AgentTrace | undefined;
  /** How many times the state had been rolled back when this call first used it. */
  touchedState: number | undefined;

  readonly #action: NamedAction | undefined;
  #abort: AbortController | undefined;
  #cancelled: LyceumError | undefined;
  #disarm: (() => void) | undefined;
  #stream: StreamWriter | undefined;
  #call: Call | undefined;

  constructor(
    private readonly runtime: AgentRun,
    readonly incoming: IncomingCall,
  ) {
    const { terms, deadline } = incoming;
    this.#action = runtime.definition.actions.get(incoming.action);
    if (!terms.quiet && isObserved(runtime.id)) {
      this.trace = new AgentTrace(this, runtime.type, incoming.headers, incoming.mailed?.time);
    }
    incoming.listener = this;
    if (deadline !== undefined) this.#disarm = after(deadline - Date.now(), () => this.cancel("TIMEOUT"));
  }

  get id(): string {
    return this.incoming.id;
  }

  get agent(): string {
    return this.runtime.id;
  }

  get target(): string {
    return this.runtime.id;
  }

  get action(): string {
    return this.#action?.name ?? this.incoming.action;
  }

  get method(): string {
    return `${this.runtime.type}/${this.action}`;
  }

  get source(): string {
    return this.incoming.source;
  }

  get oneWay(): boolean {
    return this.incoming.terms.oneWay === true;
  }

  get isKnown(): boolean {
    return this.#action !== undefined;
  }

  /** Whether its answer is stored with the state, so that it runs once however often it is sent. */
  get recorded(): boolean {
    return this.incoming.terms.id !== undefined || this.incoming.terms.durable === true;
  }

  get deadline(): number | undefined {
    return this.incoming.deadline;
  }

  get headers() {
    return this.incoming.headers;
  }

  /** It is made on demand, since most actions never look at it. */
  get signal(): AbortSignal {
    if (!this.#abort) {
      this.#abort = new AbortController();
      if (this.#cancelled) this.#abort.abort(this.#cancelled);
    }
    return this.#abort.signal;
  }

  /** The chain starts at the first call that holds something others may wait for. */
  get chain(): ChainLink[] | undefined {
    const { chain } = this.incoming.terms;
    const { plan, definition } = this.runtime;
    if (!chain && !Number.isFinite(plan.maxConcurrency) && !(this.recorded && definition.cells.length > 0))
      return undefined;
    return [...(chain ?? []).slice(1 - MAX_CHAIN), [this.agent, this.id, this.method]];
  }

  get inherited(): InheritedContext | undefined {
    return this.phase === "running" ? this : undefined;
  }

  get call(): Call {
    this.#call ??= new CallView(this, this.runtime);
    return this.#call;
  }

  /** Runs the action. `waited` tells whether it had to queue. */
  start(waited: boolean): void {
    this.phase = "running";
    const invoke = () => scopes.run(this, () => this.#invoke());
    const { terms, mailed } = this.incoming;
    if (terms.durable && mailed) this.trace?.tried(this.runtime.ledger.tries(mailed.sequence));
    if (this.trace) this.trace.run(waited, invoke);
    else continuing(this.incoming.headers, invoke);
  }

  /** Answers with the outcome of an earlier run of the same call. Without one, that run was left to the next agent. */
  async repeat(earlier: Outcome | Promise<Outcome | undefined>): Promise<void> {
    this.phase = "committing";
    this.trace?.repeated();
    const outcome = await earlier;
    if (!outcome) return this.abandon();
    this.#end(outcome.kind === "result" ? undefined : { error: errorOf(outcome, this.runtime.caller.bind) });
    this.runtime.ledger.deliver(this.incoming, outcome, true);
  }

  /** Fails a call that has not started. */
  refuse(error: LyceumError): void {
    this.#answer(failed(error), { error });
  }

  cancel(code: ErrorCode, why?: string): void {
    const how = code === "TIMEOUT" ? "passed its deadline" : `was cancelled${why ? `: ${why}` : ""}`;
    const error = new LyceumError(code, `The call to ${this.method} of agent ${quote(this.agent)} ${how}.`);
    if (this.phase === "queued") {
      this.#cancelled = error;
      this.runtime.dispatcher.remove(this, error);
    } else if (this.phase === "running") {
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
    this.#abort?.abort(error);
  }

  /** Ends a call that this run can't finish. A durable one is left for the next run. */
  abandon(): void {
    if (this.phase === "over") return;
    if (this.incoming.terms.durable) {
      this.handedOver();
      this.incoming.detach();
      return;
    }
    const message = `Agent ${quote(this.agent)} stopped before ${this.method} had finished and its effect was stored.`;
    this.refuse(this.#cancelled ?? new LyceumError("CANCELLED", message));
  }

  /** Ends a call's time here, with no answer. */
  handedOver(): void {
    this.phase = "over";
    this.#disarm?.();
    this.trace?.handedOver();
  }

  #invoke(): void {
    const { member } = this.#action as NamedAction;
    let args: unknown[] | Promise<unknown[]>;
    try {
      const given = decodeValue(this.incoming.body, this.runtime.caller.bind);
      if (!Array.isArray(given)) throw malformed("its arguments are not an array");
      this.trace?.capture("arguments", given);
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
    const action = this.#action as NamedAction;
    const returned = (value: unknown) => this.#returned(value);
    if (action.member.kind === "task") {
      this.runtime.jobs.start(this.id, action, args).then(returned, (error) => this.#failed(error));
      return;
    }
    let value: unknown;
    try {
      value = action.member.run.apply(this.runtime.definition.agent, args);
      if (typeof (value as PromiseLike<unknown> | undefined)?.then === "function") {
        Promise.resolve(value).then(returned, (error) => this.#threw(error));
        return;
      }
    } catch (error) {
      return this.#threw(error);
    }
    this.#returned(value);
  }

  #returned(value: unknown): void {
    if (isStream(value)) return void this.#streamOut(value);
    if (this.oneWay && !this.recorded) return this.#finish(DONE);
    let body: Uint8Array;
    try {
      body = encodeValue(value, "result", this.runtime.maxValueBytes);
    } catch (error) {
      const { code, message } = error as LyceumError;
      return this.#failed(
        new LyceumError(code, `${this.method} of agent ${quote(this.agent)} ran, but its ${message}`),
      );
    }
    this.trace?.capture("result", value);
    this.#finish({ kind: "result", body });
  }

  async #streamOut(items: AsyncIterable<unknown>): Promise<void> {
    if (this.recorded) {
      const message = `${this.method} is a stream, and a stream can't be durable or named. Use a task instead.`;
      return this.#failed(new LyceumError("INVALID_ARGUMENT", message));
    }
    const stream = new StreamWriter(this.incoming, this.signal, this.runtime.maxValueBytes);
    this.#stream = stream;
    const failure = await stream.write(items);
    this.trace?.streamed(stream.count);
    if (!failure) this.#finish(DONE);
    else if (failure.own) this.#failed(failure.error);
    else this.#threw(failure.error);
  }

  #threw(error: unknown): void {
    const { runtime } = this;
    if (this.incoming.terms.durable && isAbort(error, runtime.signal)) runtime.dispatcher.interrupted(this);
    else if (this.#cancelled && isAbort(error, this.signal)) this.#failed(this.#cancelled);
    else if (isAbort(error, runtime.signal)) this.#failed(runtime.signal.reason);
    else this.#finish(thrown(error), { error });
  }

  #failed(error: unknown): void {
    this.#finish(failed(error), { error });
  }

  #finish(outcome: Outcome, failure?: { error: unknown }): void {
    if (this.phase !== "running") return;
    const { dispatcher, definition } = this.runtime;
    if (this.recorded || definition.cells.length > 0) void this.#commit(outcome, failure);
    else this.#answer(outcome, failure);
    dispatcher.release(this);
  }

  async #commit(outcome: Outcome, failure: { error: unknown } | undefined): Promise<void> {
    const { ledger } = this.runtime;
    const since = performance.now();
    this.phase = "committing";
    const stored = await ledger.commit(this, outcome);
    if (this.phase !== "committing") return;
    this.trace?.committed(since);
    if (!stored) return this.abandon();
    const ending = stored === outcome ? failure : { error: errorOf(stored) };
    if (!this.recorded) return this.#answer(stored, ending);
    this.#end(ending);
    ledger.deliver(this.incoming, stored, false);
  }

  #answer(outcome: Outcome, failure: { error: unknown } | undefined): void {
    this.incoming.answer(outcome);
    this.#end(failure);
  }

  #end(failure: { error: unknown } | undefined): void {
    this.phase = "over";
    this.#disarm?.();
    if (!failure) return this.trace?.succeeded();
    const { error } = failure;
    if (this.oneWay) {
      const log = () => oneWayFailed(this, this.runtime.type, error);
      if (this.trace) this.trace.within(log);
      else log();
    }
    this.trace?.failed(error, error === this.#cancelled);
  }
}

/** What `currentCall()` shows of an execution. */
class CallView implements Call {
  readonly id: string;
  readonly source: string;
  readonly deadline: number | undefined;
  readonly #execution: Execution;
  readonly #runtime: AgentRun;

  constructor(execution: Execution, runtime: AgentRun) {
    this.id = execution.id;
    this.source = execution.source;
    this.deadline = execution.deadline;
    this.#execution = execution;
    this.#runtime = runtime;
  }

  get signal(): AbortSignal {
    return this.#execution.signal;
  }

  get sourceHandle() {
    const { source } = this.#execution.incoming.terms;
    return source === undefined ? undefined : this.#runtime.caller.handle(source);
  }
}
