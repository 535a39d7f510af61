// Telemetry for one call between agents. The caller's side and the agent's side each get a span, a duration, and a
// debug record for each step.
import {
  type Attributes,
  type Context,
  context,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  type SpanOptions,
  trace,
} from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { hasCode, isReaderLeft, RemoteError } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { addExceptionEvent, EXCEPTIONS, errorType, exceptionSignal, logException, markFailed } from "./exceptions.js";
import { lightened } from "./light-context.js";
import { hasAgentServices } from "./live-agents.js";
import { EVENT_NAME, emitLog, type LogFields, logEnabled } from "./logs/log.js";
import { measureMessage, operationAttributes } from "./messaging.js";
import { callAttributes, type Instruments, inFlight, instruments } from "./metrics.js";
import { extract, inject } from "./propagation.js";
import { isTracing, samplerIgnoresAttributes, tracer } from "./scope.js";
import { captured } from "./setup/capture.js";

/** What both sides know of a call. */
export interface CallFacts {
  readonly id: string;
  /** The id of the agent called. */
  readonly target: string;
  readonly action: string;
  readonly source: string;
  readonly oneWay: boolean;
  /** Whether the agent has this action. Only its own side can tell. */
  readonly isKnown?: boolean;
}

/** The message of the debug record for each step of a call, by its `lyceum.call.state`. */
const STEPS = {
  start: "Call started",
  sent: "Call sent",
  queued: "Call is in the mailbox",
  success: "Call succeeded",
  error: "Call failed",
  cancelled: "Call cancelled",
  execute_start: "Action started",
  execute_success: "Action succeeded",
  execute_error: "Action failed",
  execute_cancelled: "Action cancelled",
};

/** A caller can make up any number of methods, and none may reach a span's name or a metric. This stands for them. */
export const OTHER = "_OTHER";

/** The attributes that name a method which the other side does not have. */
export function unknownMethod(asked: string): Attributes {
  return { "rpc.method": OTHER, "rpc.method_original": asked.slice(0, 512).toWellFormed() };
}

const MAX_METHODS = 1000;
/** Method names by type and action. Callers choose the names, so it is emptied every `MAX_METHODS` additions. */
const methods = new Map<string, Map<string, string>>();
let methodCount = 0;

/** `Type/action`. The SDK is quicker with a string that it has seen before than with one that was just joined. */
function methodOf(type: string, action: string): string {
  const known = methods.get(type)?.get(action);
  if (known !== undefined) return known;
  if (++methodCount % MAX_METHODS === 0) methods.clear();
  const method = `${type}/${action}`;
  methods.set(type, (methods.get(type) ?? new Map()).set(action, method));
  return method;
}

/** What the two sides of a call share: a span, the steps as log records, and a duration. */
abstract class CallTrace {
  /** This and `span` are set once, by `startSpan`, before any other code gets the trace. */
  protected context: Context = ROOT_CONTEXT;
  /** Undefined when no SDK is tracing. */
  protected span: Span | undefined;
  protected readonly instruments: Instruments | undefined = instruments();
  protected readonly startedAt = now();
  /** `Type/action`, as the span and the metrics name the call. */
  protected method: string;
  readonly #logging: boolean;

  /** `writer` is the agent whose log this side's records belong to. */
  protected constructor(
    protected readonly call: CallFacts,
    protected type: string,
    protected readonly writer: string | undefined,
  ) {
    this.method = methodOf(type, call.action);
    this.#logging = logEnabled("debug", writer);
  }

  protected startSpan(kind: SpanKind, parent: Context): void {
    if (!isTracing()) {
      this.context = parent;
      return;
    }
    const { type, call } = this;
    // The SDK copies the attributes that a span starts with up to three times. They come later if nothing reads them yet.
    const late = !call.oneWay && samplerIgnoresAttributes() && !hasAgentServices();
    const options = call.oneWay
      ? this.#messageOptions(kind, parent)
      : { kind, attributes: late ? undefined : this.#attributes(), startTime: spanTime(this.startedAt) };
    const span = tracer().startSpan(this.method, options, parent);
    if (span.isRecording()) {
      if (late) span.setAttributes(this.#attributes());
      span.setAttribute("lyceum.agent.type", type).setAttribute("lyceum.call.id", call.id);
    }
    this.span = span;
    this.context = trace.setSpan(lightened(parent), span);
  }

  /** Records arguments or a result, if that was asked for. */
  capture(kind: "arguments" | "result", value: unknown): void {
    if (!this.span?.isRecording()) return;
    const text = captured(kind, this.method, value, this.writer);
    if (text !== undefined) this.span.setAttribute(`lyceum.call.${kind}`, text);
  }

  /** Notes how many items a stream had. */
  streamed(items: number): void {
    this.span?.setAttribute("lyceum.stream.items", items);
  }

  protected logStep(state: keyof typeof STEPS, fields?: LogFields): void {
    if (!this.#logging) return;
    const attributes = {
      "lyceum.call.id": this.call.id,
      "lyceum.call.state": state,
      "rpc.method": this.method,
      ...fields,
    };
    emitLog("debug", STEPS[state], attributes, this.writer, this.context);
  }

  /** From here on, the call is recorded as one to a method that its agent does not have. */
  protected markUnknown(): void {
    this.span?.updateName(`${this.type}/${OTHER}`).setAttributes(unknownMethod(this.method));
    this.method = OTHER;
  }

  protected finish(side: "client" | "server", state: keyof typeof STEPS, failure?: { error: unknown }): void {
    const type = failure && errorType(failure.error);
    this.logStep(state, type === undefined ? undefined : { "error.type": type });
    const endedAt = now();
    const seconds = (endedAt - this.startedAt) / 1000;
    if (this.span && failure) markFailed(this.span, failure.error);
    this.span?.end(spanTime(endedAt));
    this.instruments?.[side].record(seconds, callAttributes(this.method, type), this.context);
    if (this.call.oneWay)
      measureMessage(side === "client" ? "send" : "process", this.type, seconds, type, this.context);
    inFlight[side]--;
  }

  /** A cancel is no fault, so its exception is a debug record. */
  protected logException(kind: keyof typeof EXCEPTIONS, error: unknown, cancelled: boolean): void {
    const event = cancelled ? { ...EXCEPTIONS[kind], level: "debug" as const } : EXCEPTIONS[kind];
    logException(
      event,
      error,
      { "lyceum.call.id": this.call.id, "rpc.method": this.method },
      this.writer,
      this.context,
    );
  }

  /** The span that processes a message is the child of the one that sent it, and also links to that. */
  #messageOptions(kind: SpanKind, parent: Context): SpanOptions {
    const isSend = kind === SpanKind.PRODUCER;
    const sender = isSend ? undefined : trace.getSpanContext(parent);
    const attributes = Object.assign(this.#attributes(), operationAttributes(isSend ? "send" : "process", this.type));
    attributes["messaging.destination.name"] = this.call.target;
    attributes["messaging.message.id"] = this.call.id;
    return { kind, attributes, links: sender && [{ context: sender }], startTime: spanTime(this.startedAt) };
  }

  /** The attributes that a sampler may go by. They are few, as the SDK copies them even for a span it drops. */
  #attributes(): Attributes {
    const { call } = this;
    return {
      "rpc.system.name": "lyceum",
      "rpc.method": this.method,
      "lyceum.agent.id": call.target,
      "lyceum.call.source": call.source,
    };
  }
}

/** An application may have a logger provider and nothing else, and still want its exceptions. */
const LOGS_EXCEPTIONS = exceptionSignal() !== undefined;

/** Whether anything would record a call. When nothing would, a call makes no trace object at all. */
export function isObserved(writer: string | undefined): boolean {
  return isTracing() || instruments() !== undefined || LOGS_EXCEPTIONS || logEnabled("debug", writer);
}

/** The caller's side of a call. */
export class CallerTrace extends CallTrace {
  #headers: Headers | undefined;

  /** A handle made from an id alone learns its agent's type when the call is sent. */
  static start(call: CallFacts, type: string | undefined, writer: string | undefined): CallerTrace {
    const started = new CallerTrace(call, type ?? "Agent", writer);
    const parent = context.active();
    started.startSpan(call.oneWay ? SpanKind.PRODUCER : SpanKind.CLIENT, parent);
    started.#nameParent(parent);
    started.#headers = inject(started.context);
    inFlight.client++;
    started.logStep("start");
    return started;
  }

  /** A span that hangs is never exported, so the calls below it carry its name. The SDK's spans have one to read. */
  #nameParent(parent: Context): void {
    if (!this.span?.isRecording()) return;
    const name = (trace.getSpan(parent) as { name?: unknown } | undefined)?.name;
    if (typeof name === "string") this.span.setAttribute("lyceum.call.parent_name", name);
  }

  /** The headers that continue the trace on the agent's side. */
  get headers(): Headers | undefined {
    return this.#headers;
  }

  sent(type: string): void {
    if (type !== this.type) {
      this.type = type;
      this.method = methodOf(type, this.call.action);
      this.span?.updateName(this.method).setAttributes({ "rpc.method": this.method, "lyceum.agent.type": type });
      if (this.call.oneWay) this.span?.setAttribute("messaging.destination.template", type);
    }
    this.logStep("sent");
  }

  queued(): void {
    this.span?.setAttribute("lyceum.call.queued", true);
    this.logStep("queued");
  }

  succeeded(): void {
    this.finish("client", "success");
  }

  failed(error: unknown): void {
    if (isReaderLeft(error)) return this.finish("client", "cancelled");
    if (hasCode(error, "UNKNOWN_ACTION")) this.markUnknown();
    const cancelled = hasCode(error, "CANCELLED");
    // What an action threw is recorded once, at its agent.
    if (!(error instanceof RemoteError)) this.logException(this.call.oneWay ? "send" : "client", error, cancelled);
    this.finish("client", cancelled ? "cancelled" : "error", { error });
  }
}

/** The agent's side of a call, from its arrival. */
export class AgentTrace extends CallTrace {
  /** `mailedAt` is when the call entered the mailbox, if it came from there. */
  static start(call: CallFacts, type: string, headers: Headers | undefined, mailedAt: number | undefined): AgentTrace {
    const parent = extract(headers);
    const started = new AgentTrace(call, type, call.target);
    started.startSpan(call.oneWay ? SpanKind.CONSUMER : SpanKind.SERVER, parent);
    inFlight.server++;
    if (mailedAt !== undefined) started.#noteMailboxWait(mailedAt);
    return started;
  }

  #noteMailboxWait(mailedAt: number): void {
    const wait = Math.max(0, this.startedAt - mailedAt);
    this.span?.setAttribute("lyceum.call.mailbox_ms", wait);
    this.instruments?.mailbox.record(wait / 1000, { "lyceum.agent.type": this.type }, this.context);
  }

  get traceId(): string | undefined {
    return trace.getSpanContext(this.context)?.traceId;
  }

  /** Starts the action inside the span. */
  run(waited: boolean, action: () => void): void {
    if (waited) this.span?.setAttribute("lyceum.call.queue_ms", now() - this.startedAt);
    this.logStep("execute_start");
    context.with(this.context, action);
  }

  /** Notes how often a durable call has started, if its agent died in an earlier try. */
  tried(tries: number): void {
    if (tries > 1) this.span?.setAttribute("lyceum.call.try", tries);
  }

  /** The answer came from an earlier run of the same call. */
  repeated(): void {
    this.span?.setAttribute("lyceum.call.repeat", true);
  }

  /** Notes how long the answer waited for the state to be stored. */
  committed(since: number): void {
    this.span?.setAttribute("lyceum.call.commit_ms", performance.now() - since);
  }

  /** The agent is stopping, and leaves the call to its next run. */
  handedOver(): void {
    this.span?.setAttribute("lyceum.call.handed_over", true).end(spanTime(now()));
    inFlight.server--;
  }

  succeeded(): void {
    this.finish("server", "execute_success");
  }

  failed(error: unknown, cancelled: boolean): void {
    if (isReaderLeft(error)) return this.finish("server", "execute_cancelled");
    if (this.call.isKnown === false) this.markUnknown();
    if (this.span && !cancelled) addExceptionEvent(this.span, error, this.writer);
    // A one-way message has a record of its own: see `oneWayFailed`.
    if (!this.call.oneWay) this.logException("server", error, cancelled || hasCode(error, "CANCELLED"));
    this.finish("server", cancelled ? "execute_cancelled" : "execute_error", { error });
  }

  /** Runs `work` inside the span. */
  within(work: () => void): void {
    context.with(this.context, work);
  }
}

/** Nobody waits for a one-way message, so its failure is logged. */
export function oneWayFailed(call: CallFacts, type: string, error: unknown): void {
  const { name, level, message } = EXCEPTIONS.process;
  const asked = `${type}/${call.action}`;
  const method = call.isKnown === false ? unknownMethod(asked) : { "rpc.method": asked };
  emitLog(level, message, { [EVENT_NAME]: name, "lyceum.call.id": call.id, ...method, error }, call.target);
}
