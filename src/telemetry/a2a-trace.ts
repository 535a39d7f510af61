// Telemetry for A2A, the Agent2Agent protocol: a span and a duration for each request, and the log records of a
// gateway.
import { type Attributes, type Context, context, type Span, SpanKind, trace } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { hasCode, isReaderLeft, RemoteError } from "../wire/errors.js";
import { OTHER, unknownMethod } from "./call-trace.js";
import { now, spanTime } from "./clock.js";
import { EXCEPTIONS, errorType, logException, markFailed } from "./exceptions.js";
import { emitLog } from "./logs/log.js";
import { instruments } from "./metrics.js";
import { contextFromOthers, headersForOthers, serverOf } from "./outside-requests.js";
import { throttled } from "./reports.js";
import { isTracing, tracer } from "./scope.js";
import { runningAgent } from "./setup/settings.js";

const KNOWN_METHOD =
  /^(Send(Streaming)?Message|(Get|Cancel|SubscribeTo)Task|ListTasks|(Create|Get|Delete)TaskPushNotificationConfig|ListTaskPushNotificationConfigs|Get(Extended)?AgentCard)$/;

/** One A2A request, on either side: a span and a duration. */
export class ProtocolTrace {
  readonly #side: "client" | "server";
  /** The attributes that the span and the duration share. */
  readonly #rpc: Attributes;
  readonly #startedAt: number;
  /** Undefined when no SDK is tracing. */
  readonly #span: Span | undefined;
  readonly #context: Context;

  private constructor(
    side: "client" | "server",
    rpc: Attributes,
    startedAt: number,
    span: Span | undefined,
    parent: Context,
  ) {
    this.#side = side;
    this.#rpc = rpc;
    this.#startedAt = startedAt;
    this.#span = span;
    this.#context = span ? trace.setSpan(parent, span) : parent;
  }

  static #start(side: "client" | "server", given: string, attributes: Attributes, parent: Context): ProtocolTrace {
    const startedAt = now();
    const isKnown = KNOWN_METHOD.test(given);
    const name = `A2A/${isKnown ? given : OTHER}`;
    const rpc = { "rpc.system.name": "a2a", "rpc.method": isKnown ? name : OTHER };
    const options = {
      kind: side === "client" ? SpanKind.CLIENT : SpanKind.SERVER,
      attributes: { ...rpc, ...(!isKnown && unknownMethod(`A2A/${given}`)), ...attributes },
      startTime: spanTime(startedAt),
    };
    const span = isTracing() ? tracer().startSpan(name, options, parent) : undefined;
    return new ProtocolTrace(side, rpc, startedAt, span, parent);
  }

  /** Starts the server's side. Its parent is the request's trace context, or the span of an HTTP instrumentation. */
  static served(method: string, agent: string, user: string | undefined, headers: Record<string, unknown>) {
    const carried = contextFromOthers(headers);
    const active = trace.getActiveSpan();
    const attributes = { "lyceum.a2a.agent": agent, ...(user !== undefined && { "lyceum.a2a.caller": user }) };
    return ProtocolTrace.#start("server", method, attributes, active ? trace.setSpan(carried, active) : carried);
  }

  /** Starts the client's side, under the active span. */
  static sent(method: string, url: URL): ProtocolTrace {
    return ProtocolTrace.#start("client", method, serverOf(url), context.active());
  }

  /** The HTTP headers that continue the trace on the other side. */
  get headers(): Headers | undefined {
    return headersForOthers(this.#context);
  }

  run<T>(work: () => T): T {
    return context.with(this.#context, work);
  }

  noteTask(id: string | undefined): void {
    if (id) this.#span?.setAttribute("lyceum.task.id", id);
  }

  streamed(items: number): void {
    this.#span?.setAttribute("lyceum.stream.items", items);
  }

  end(failure?: unknown): void {
    const error = isReaderLeft(failure) ? undefined : failure;
    if (error !== undefined) this.#failed(error);
    const endedAt = now();
    this.#span?.end(spanTime(endedAt));
    const attributes = error === undefined ? this.#rpc : { ...this.#rpc, "error.type": errorType(error) };
    instruments()?.[this.#side].record((endedAt - this.#startedAt) / 1000, attributes, this.#context);
  }

  #failed(error: unknown): void {
    if (this.#span) markFailed(this.#span, error);
    // What an action behind the gateway threw is recorded at its agent.
    if (this.#side === "server" && error instanceof RemoteError) return;
    const event = EXCEPTIONS[this.#side];
    const level = hasCode(error, "CANCELLED") ? "debug" : event.level;
    logException({ ...event, level }, error, this.#rpc, runningAgent(), this.#context);
  }
}

/** The log records of a gateway. */
export const gatewayReport = {
  failed: (error: unknown) => emitLog(throttled("gateway"), "An A2A request could not be served", { error }),
  notIndexed: (error: unknown) =>
    emitLog(throttled("gateway-index"), "New A2A tasks could not be indexed, so the next listing does that", { error }),
};
