import { type Scope, scopes } from "../agent/scope.js";
import { after, onAbort } from "../async/timers.js";
import type { CallRouter } from "../exchange/outbound/call-router.js";
import { type OutgoingCall, type Stage, WAITING } from "../exchange/outbound/outgoing-call.js";
import { CallerTrace, type CallFacts, isObserved } from "../telemetry/call-trace.js";
import { inject, passOn } from "../telemetry/propagation.js";
import { type CallTerms, type Frame, type Headers, Kind, NO_BODY, NO_TERMS } from "../wire/envelope.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { DONE, type Outcome, unwrap } from "../wire/outcome.js";
import { encodeValue } from "../wire/value-writer.js";
import type { Caller } from "./caller.js";
import type { Sending } from "./handle-proxy.js";
import { StreamReader } from "./stream-reader.js";

/** One call on the caller's side, from the handle until it settles. For a stream that is when the stream ends. */
export class PendingCall implements OutgoingCall, CallFacts {
  readonly number: number;
  readonly terms: CallTerms;
  readonly deadline: number | undefined;
  readonly madeAt = Date.now();
  body = NO_BODY;
  headers: Headers | undefined;
  stage: Stage = WAITING;

  readonly #scope: Scope | undefined = scopes.getStore();
  readonly #timeout: number;
  #link: CallRouter | undefined;
  #trace: CallerTrace | undefined;
  #stream: StreamReader | undefined;
  #cleanUps: (() => void)[] | undefined;

  constructor(
    private readonly caller: Caller,
    readonly target: string,
    readonly action: string,
    private readonly options: Sending,
    private readonly resolve: (value: unknown) => void,
  ) {
    this.number = caller.nextNumber();
    // Nobody waits for a one-way message, so it is part of no deadlock and outlives the call that sent it.
    const inherited = options.oneWay ? undefined : this.#scope?.inherited;
    this.#timeout = options.timeout ?? Number.POSITIVE_INFINITY;
    if (inherited?.deadline !== undefined) this.#timeout = Math.min(this.#timeout, inherited.deadline - this.madeAt);
    this.deadline = Number.isFinite(this.#timeout) ? this.madeAt + this.#timeout : undefined;
    const { id, oneWay, durable, quiet } = options;
    const failIfOffline = options.ifOffline === "fail";
    const source = this.#scope?.agent;
    this.terms =
      source === undefined && id === undefined && !(oneWay || durable || failIfOffline || quiet)
        ? NO_TERMS
        : {
            source,
            parent: inherited?.id,
            id,
            oneWay,
            durable: durable || undefined,
            failIfOffline: failIfOffline || undefined,
            quiet,
            chain: inherited?.chain,
          };
  }

  get id(): string {
    return this.options.id ?? `${this.caller.exchange.name}-${this.number}`;
  }

  get source(): string {
    return this.#scope?.agent ?? this.caller.source;
  }

  get oneWay(): boolean {
    return this.options.oneWay === true;
  }

  /** Sends the call. `type` is what the handle knows of its agent. */
  start(args: unknown[], type: string | undefined): void {
    const { exchange } = this.caller;
    const scope = this.#scope;
    try {
      if (!this.options.quiet && isObserved(scope?.agent)) {
        this.#trace = new CallerTrace(this, exchange.typeOf(this.target) ?? type, scope?.agent);
      }
      this.headers = (this.#trace ? this.#trace.headers : inject()) ?? passOn(scope?.inherited?.headers);
      this.body = this.#encode(args);
      this.#follow(this.options.signal);
      if (!this.oneWay) this.#follow(scope?.inherited?.signal);
      if (this.deadline !== undefined) this.#expire(this.#timeout);
      this.#link = exchange.routerTo(this.target);
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    this.#link.send(this);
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
    this.#stream = new StreamReader(this.caller.bind, {
      credit: (items, bytes) => this.#link?.credit(this, items, bytes),
      leave: (error) => this.#leave(error),
    });
    this.resolve(this.#stream);
  }

  settle(outcome: Outcome): void {
    let value: unknown;
    try {
      value = unwrap(outcome, this.caller.bind);
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    this.#cleanUp();
    const items = this.#stream?.end();
    if (items !== undefined) this.#trace?.streamed(items);
    this.#trace?.succeeded();
    this.resolve(value);
  }

  fail(error: Error): void {
    this.#cleanUp();
    const items = this.#stream?.end(error);
    if (items !== undefined) this.#trace?.streamed(items);
    this.#trace?.failed(error);
    if (!this.#stream) this.resolve(rejection(error));
  }

  #encode(args: unknown[]): Uint8Array {
    try {
      return encodeValue(args, "args", this.caller.exchange.transport.limits.maxValueBytes);
    } catch (error) {
      const { code, message } = error as LyceumError;
      throw new LyceumError(code, `${this.#which()} was not sent: ${message}`);
    }
  }

  #follow(signal: AbortSignal | undefined): void {
    if (!signal) return;
    const aborted = () => {
      const cause = signal.reason;
      const late = hasCode(cause, "TIMEOUT");
      const message = `${this.#which()} ${late ? "passed the deadline of the call that made it" : "was cancelled"}.`;
      return new LyceumError(late ? "TIMEOUT" : "CANCELLED", message, { cause });
    };
    if (signal.aborted) throw aborted();
    this.#later(onAbort(signal, () => this.#abort(aborted())));
  }

  #expire(ms: number): void {
    const timedOut = () => {
      const message = `${this.#which()} timed out after ${Math.max(0, Math.round(ms))} ms, ${WHERE[this.stage.at]}.`;
      return new LyceumError("TIMEOUT", `${message} Allow more time, or see what holds it up with "lyceum calls".`);
    };
    if (ms <= 0) throw timedOut();
    this.#later(after(ms, () => this.#abort(timedOut())));
  }

  #abort(error: LyceumError): void {
    this.#link?.cancel(this, error.code);
    this.#stream?.discard();
    this.fail(error);
  }

  /** The reader has left the stream, by choice or because an item was malformed. */
  #leave(error: Error | undefined): void {
    if (this.stage.at === "settled") return;
    this.#link?.cancel(this, "CANCELLED");
    if (error) this.fail(error);
    else this.settle(DONE);
  }

  #later(cleanUp: () => void): void {
    this.#cleanUps ??= [];
    this.#cleanUps.push(cleanUp);
  }

  #cleanUp(): void {
    if (this.#cleanUps) for (const cleanUp of this.#cleanUps) cleanUp();
  }

  #which(): string {
    return `The call to ${quote(this.action)} of agent ${quote(this.target)}`;
  }
}

const WHERE: Record<Stage["at"], string> = {
  waiting: "before it was sent",
  posting: "on its way to the mailbox",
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
