// Telemetry for one call between agents. The caller's side and the agent's side each get a span, a duration, and a
// debug record for each step.
import { type Attributes, type Context, context, ROOT_CONTEXT, type Span, SpanKind, trace } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { hasCode } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { emitLog, type LogFields, logEnabled } from "./logs/log.js";
import { callAttributes, type Instruments, inFlight, instruments } from "./metrics.js";
import { extract, inject } from "./propagation.js";
import { isTracing, tracer } from "./scope.js";
import { captured } from "./setup/capture.js";
import { errorType, markFailed } from "./spans.js";

/** What both sides know of a call. */
export interface CallFacts {
  readonly id: string;
  /** The id of the agent called. */
  readonly target: string;
  readonly action: string;
  readonly source: string;
  readonly oneWay: boolean;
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

const OTHER = "_OTHER";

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
    const { type, call } = this;
    this.span = isTracing()
      ? tracer().startSpan(
          this.method,
          { kind, attributes: this.#attributes(), startTime: spanTime(this.startedAt) },
          parent,
        )
      : undefined;
    if (this.span?.isRecording())
      this.span.setAttribute("lyceum.agent.type", type).setAttribute("lyceum.call.id", call.id);
    this.context = this.span ? trace.setSpan(parent, this.span) : parent;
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

  protected finish(side: "client" | "server", state: keyof typeof STEPS, failure?: { error: unknown }): void {
    const type = failure && errorType(failure.error);
    if (type === "UNKNOWN_ACTION") {
      // A caller can make up any number of names, and none may reach a span's name or a metric.
      this.span?.updateName(`${this.type}/${OTHER}`);
      this.span?.setAttributes({ "rpc.method": OTHER, "rpc.method_original": this.method });
      this.method = OTHER;
    }
    this.logStep(state, type === undefined ? undefined : { "error.type": type });
    const endedAt = now();
    if (this.span && failure) markFailed(this.span, failure.error, state === "execute_error");
    this.span?.end(spanTime(endedAt));
    this.instruments?.[side].record((endedAt - this.startedAt) / 1000, callAttributes(this.method, type), this.context);
    inFlight[side]--;
  }

  /** The attributes that a sampler may go by. They are few, as the SDK copies them twice even for a span it drops. */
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

/** Whether anything would record a call. When nothing would, a call makes no trace object at all. */
export function isObserved(writer: string | undefined): boolean {
  return isTracing() || instruments() !== undefined || logEnabled("debug", writer);
}

/** The caller's side of a call. */
export class CallerTrace extends CallTrace {
  #headers: Headers | undefined;

  /** A handle made from an id alone learns its agent's type when the call is sent. */
  static start(call: CallFacts, type: string | undefined, writer: string | undefined): CallerTrace {
    const started = new CallerTrace(call, type ?? "Agent", writer);
    started.startSpan(call.oneWay ? SpanKind.PRODUCER : SpanKind.CLIENT, context.active());
    started.#headers = inject(started.context);
    inFlight.client++;
    started.logStep("start");
    return started;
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
    this.finish("client", hasCode(error, "CANCELLED") ? "cancelled" : "error", { error });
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
    this.finish("server", cancelled ? "execute_cancelled" : "execute_error", { error });
  }

  /** Runs `work` inside the span. */
  within(work: () => void): void {
    context.with(this.context, work);
  }
}

/** Nobody waits for a one-way message, so its failure is logged. */
export function oneWayFailed(call: CallFacts, type: string, error: unknown): void {
  const fields = { "lyceum.call.id": call.id, "rpc.method": `${type}/${call.action}`, error };
  emitLog("error", "A one-way message failed", fields, call.target);
}
