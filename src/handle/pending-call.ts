// One call on the caller's side, from the handle until it settles. For a stream, that is when the stream ends. It
// encodes the arguments, enforces the timeout and the signals, and hands the call to the agent's CallRouter.

import { type Scope, scopes } from "../agent/scope.js";
import { after, onAbort } from "../async/timers.js";
import type { Exchange } from "../exchange/exchange.js";
import type { CallRouter } from "../exchange/outbound/call-router.js";
import { type OutgoingCall, type Stage, WAITING } from "../exchange/outbound/outgoing-call.js";
import { typeInId } from "../exchange/registry/keyed/keyed-names.js";
import { TaskClient } from "../tasks/task-client.js";
import { CallerTrace, type CallFacts, isObserved } from "../telemetry/call-trace.js";
import type { NestedCallObserver } from "../telemetry/figures/call-timer.js";
import { inject, passOn } from "../telemetry/propagation.js";
import {
  type CallTerms,
  type Frame,
  type Headers,
  isTaskKnownOnlyByAnswer,
  Kind,
  NO_BODY,
  NO_TERMS,
} from "../wire/envelope.js";
import { hasCode, isReaderLeft, LyceumError, quote } from "../wire/errors.js";
import { DONE, type Outcome, unwrap } from "../wire/outcome.js";
import type { Binder } from "../wire/tags.js";
import { encodeValue } from "../wire/value-writer.js";
import type { ChainFinder } from "./chain-finder.js";
import type { CallSettings } from "./handle-proxy.js";
import { StreamReader } from "./stream-reader.js";

export interface PendingCallServices {
  readonly exchange: Pick<Exchange, "name" | "typeOf" | "routerTo">;
  readonly maxValueBytes: number;
  readonly bind: Binder;
  /** The source of a call that is made outside any agent. */
  readonly source: string;
  readonly chains: ChainFinder;
}

/** The end of a call's chain is looked for this long before its timeout: a share of that, within bounds. */
const CHAIN_LEAD = { share: 0.3, least: 20, most: 1000 };

export class PendingCall implements OutgoingCall, CallFacts {
  readonly terms: CallTerms;
  readonly deadline: number | undefined;
  readonly madeAt = Date.now();
  body = NO_BODY;
  headers: Headers | undefined;
  stage: Stage = WAITING;

  readonly #scope: Scope | undefined = scopes.getStore();
  /** In milliseconds: the call's own timeout, or the time left to the call that made it if that is less. */
  readonly #timeout: number;
  /** Unset until the call is sent. */
  #router: CallRouter | undefined;
  #trace: CallerTrace | undefined;
  /** Set once the agent has answered with a stream. From then on a failure goes to the stream's reader. */
  #stream: StreamReader | undefined;
  /** These remove its timer and its abort listeners. Most calls have none, and so need no array. */
  #cleanUps: (() => void)[] | undefined;
  /** The timer of the call that waits for this one, until this one has settled. */
  #outerTimer: NestedCallObserver | undefined;

  constructor(
    private readonly services: PendingCallServices,
    readonly number: number,
    readonly target: string,
    readonly action: string,
    private readonly options: CallSettings,
    private readonly resolve: (value: unknown) => void,
  ) {
    // Nobody waits for a one-way message, so it is part of no deadlock and outlives the call that sent it.
    const inherited = options.oneWay ? undefined : this.#scope?.inherited;
    this.#outerTimer = inherited?.timer;
    this.#timeout = options.timeout ?? Number.POSITIVE_INFINITY;
    if (inherited?.deadline !== undefined) this.#timeout = Math.min(this.#timeout, inherited.deadline - this.madeAt);
    this.deadline = Number.isFinite(this.#timeout) ? this.madeAt + this.#timeout : undefined;
    const { id, oneWay, durable, quiet } = options;
    const failIfOffline = options.ifOffline === "fail";
    const source = this.#scope?.agent;
    const taskId = id === undefined ? (options.taskId ?? this.#scope?.inherited?.taskIdFor?.(action)) : undefined;
    this.terms =
      source === undefined && id === undefined && !(taskId || oneWay || durable || failIfOffline || quiet)
        ? NO_TERMS
        : {
            source,
            parent: inherited?.id,
            id,
            globalId: options.globalId,
            taskId,
            oneWay,
            durable: durable || undefined,
            failIfOffline: failIfOffline || undefined,
            quiet,
            chain: inherited?.chain,
          };
  }

  get id(): string {
    return this.options.id ?? `${this.services.exchange.name}-${this.number}`;
  }

  get source(): string {
    return this.#scope?.agent ?? this.services.source;
  }

  get oneWay(): boolean {
    return this.options.oneWay === true;
  }

  /** Sends the call. `type` is what the handle knows of its agent. */
  start(args: unknown[], type: string | undefined): void {
    const { exchange } = this.services;
    const scope = this.#scope;
    this.#outerTimer?.nestedBegan();
    if (!this.options.quiet) scope?.repeats?.(`a call to ${quote(this.action)}`);
    try {
      if (!this.options.quiet && isObserved(scope?.agent)) {
        this.#trace = CallerTrace.start(this, exchange.typeOf(this.target) ?? type, scope?.agent);
      }
      this.headers =
        (this.#trace ? this.#trace.headers : inject()) ?? passOn(this.options.headers ?? scope?.inherited?.headers);
      this.body = this.#encode(args);
      this.#abortOn(this.options.signal);
      if (!this.oneWay) this.#abortOn(scope?.inherited?.signal);
      if (this.deadline !== undefined) this.#abortAfter(this.#timeout);
      this.#router = exchange.routerTo(this.target);
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    this.#router.send(this);
  }

  sent(type: string): void {
    this.#trace?.sent(type);
  }

  queued(): void {
    this.#trace?.queued();
  }

  receive({ kind, head, body }: Frame): void {
    if (kind === Kind.items) this.#stream?.push(body, Number(head[2]));
    if (kind !== Kind.stream || this.#stream) return;
    this.#stream = new StreamReader(this.services.bind, {
      credit: (items, bytes) => this.#router?.credit(this, items, bytes),
      leave: (error) => this.#leaveStream(error),
    });
    this.#outerTimer?.follows("stream");
    this.resolve(this.#stream);
  }

  settle(outcome: Outcome): void {
    let value: unknown;
    try {
      value = unwrap(outcome, this.services.bind);
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    if (this.#outerTimer && value instanceof TaskClient) this.#outerTimer.follows("task");
    this.#cleanUp();
    const items = this.#stream?.end();
    if (items !== undefined) this.#trace?.streamed(items);
    this.#trace?.succeeded();
    this.resolve(value);
  }

  fail(error: Error): void {
    this.#cleanUp(error);
    const items = this.#stream?.end(error);
    if (items !== undefined) this.#trace?.streamed(items);
    this.#trace?.failed(error);
    if (!this.#stream) this.resolve(rejection(error));
  }

  #encode(args: unknown[]): Uint8Array {
    try {
      return encodeValue(args, "args", this.services.maxValueBytes);
    } catch (error) {
      const { code, message } = error as LyceumError;
      throw new LyceumError(code, `${this.#description()} was not sent: ${message}`);
    }
  }

  #abortOn(signal: AbortSignal | undefined): void {
    if (!signal) return;
    const aborted = () => {
      const cause = signal.reason;
      const late = hasCode(cause, "TIMEOUT");
      const message = `${this.#description()} ${late ? "passed the deadline of the call that made it" : "was cancelled"}.`;
      return new LyceumError(late ? "TIMEOUT" : "CANCELLED", message, { cause });
    };
    if (signal.aborted) throw aborted();
    this.#addCleanUp(onAbort(signal, () => this.#abort(aborted())));
  }

  #abortAfter(ms: number): void {
    let chainEnd = "";
    const timedOut = () => {
      const message = `${this.#description()} timed out after ${Math.max(0, Math.round(ms))} ms, ${STAGE_WORDS[this.stage.at]}.`;
      const type = !("channel" in this.stage) ? typeInId(this.target) : undefined;
      const cause = type === undefined ? chainEnd : ` Check that a process calls serve() for the type ${quote(type)}.`;
      return new LyceumError(
        "TIMEOUT",
        `${message}${cause} Allow more time, or see what holds it up with "lyceum calls".`,
      );
    };
    if (ms <= 0) throw timedOut();
    this.#addCleanUp(after(ms, () => this.#abort(timedOut())));
    // An inherited deadline is explained by the call that set it.
    const lead = Math.min(CHAIN_LEAD.share * ms, CHAIN_LEAD.most);
    if (ms !== this.options.timeout || this.options.quiet || lead < CHAIN_LEAD.least) return;
    const found = (sentence: string) => {
      chainEnd = ` ${sentence}`;
    };
    const findChainEnd = () => {
      // Whatever keeps the agents from answering, the timeout only says less.
      if ("channel" in this.stage) this.services.chains.follow(this.target, this.id, found).catch(() => {});
    };
    this.#addCleanUp(after(ms - lead, findChainEnd));
  }

  #abort(error: LyceumError): void {
    const onLateAnswer = isTaskKnownOnlyByAnswer(this.terms) ? taskCanceller(this.id, this.services.bind) : undefined;
    this.#router?.cancel(this, isReaderLeft(error) ? "LEFT" : error.code, onLateAnswer);
    this.#stream?.discard();
    this.fail(error);
  }

  /** The reader has left the stream, by choice or because an item was malformed. */
  #leaveStream(error: Error | undefined): void {
    if (this.stage.at === "settled") return;
    this.#router?.cancel(this, error ? "CANCELLED" : "LEFT");
    if (error) this.fail(error);
    else this.settle(DONE);
  }

  #addCleanUp(cleanUp: () => void): void {
    this.#cleanUps ??= [];
    this.#cleanUps.push(cleanUp);
  }

  #cleanUp(error?: Error): void {
    const hasFailed = error !== undefined && !hasCode(error, "CANCELLED");
    this.#outerTimer?.nestedEnded(hasFailed ? { agent: this.target, action: this.action } : undefined);
    this.#outerTimer = undefined;
    if (this.#cleanUps) for (const cleanUp of this.#cleanUps) cleanUp();
  }

  #description(): string {
    return `The call to ${quote(this.action)} of agent ${quote(this.target)}`;
  }
}

/** The answer that names a task is no longer than this. */
const MAX_TASK_ANSWER_BYTES = 256;

/** An answer may pass a cancel on its way. If it gives the task that the call has started, nobody else knows of that. */
function taskCanceller(callId: string, bind: Binder): (outcome: Outcome) => void {
  const cancel = async (outcome: Outcome) => {
    const value = unwrap(outcome, bind);
    if (value instanceof TaskClient && value.id === callId) await value.cancel();
  };
  return (outcome) => {
    if (outcome.kind !== "result" || outcome.body.length > MAX_TASK_ANSWER_BYTES) return;
    scopes.run(undefined, () => cancel(outcome).catch(() => {}));
  };
}

/** How a timeout's message says where the call was. */
const STAGE_WORDS: Record<Stage["at"], string> = {
  waiting: "before it was sent",
  storing: "on its way to the mailbox",
  mailbox: "in the mailbox",
  direct: "at the agent",
  taken: "at the agent",
  settled: "as it settled",
};

/**
 * Rejects with the frames of whoever awaits the call added to the error's own. V8 finds them by following the promises
 * that wait, so a call that succeeds pays nothing for a stack.
 */
async function rejection(error: Error): Promise<never> {
  // The call's promise takes a tick to start waiting for this one.
  await undefined;
  await undefined;
  const here = { stack: "" };
  Error.captureStackTrace(here);
  const frames = here.stack.split("\n").filter((line) => /^\s+at async /.test(line));
  if (frames.length > 0 && typeof error.stack === "string")
    error.stack += `\n    --- called from ---\n${frames.join("\n")}`;
  throw error;
}
