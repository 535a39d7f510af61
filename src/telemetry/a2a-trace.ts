import { type Attributes, type Context, context, type Span, SpanKind, trace } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { now, spanTime } from "./clock.js";
import { emitLog } from "./logs/log.js";
import { instruments } from "./metrics.js";
import { extract, inject } from "./propagation.js";
import { sparingly } from "./reports.js";
import { isTracing, tracer } from "./scope.js";
import { errorType, markFailed } from "./spans.js";
import { serverOf, traceOnly } from "./webhook-trace.js";

const METHOD =
  /^(Send(Streaming)?Message|(Get|Cancel|SubscribeTo)Task|ListTasks|(Create|Get|Delete)TaskPushNotificationConfig|ListTaskPushNotificationConfigs|Get(Extended)?AgentCard)$/;

/** One A2A request, on either side: a span and a duration. */
export class ProtocolTrace {
  readonly #span: Span | undefined;
  readonly #context: Context;
  readonly #rpc: Attributes;
  readonly #startedAt = now();

  private constructor(
    private readonly side: "client" | "server",
    given: string,
    attributes: Attributes,
    parent: Context,
  ) {
    // A caller can make up any number of methods, and none may reach a span's name or a metric.
    const method = `A2A/${METHOD.test(given) ? given : "_OTHER"}`;
    this.#rpc = { "rpc.system.name": "a2a", "rpc.method": method };
    const options = {
      kind: side === "client" ? SpanKind.CLIENT : SpanKind.SERVER,
      attributes: { ...this.#rpc, ...attributes },
      startTime: spanTime(this.#startedAt),
    };
    this.#span = isTracing() ? tracer().startSpan(method, options, parent) : undefined;
    this.#context = this.#span ? trace.setSpan(parent, this.#span) : parent;
  }

  /** Its parent is the request's `traceparent`, or the span that HTTP instrumentation has made from that. */
  static served(method: string, agent: string, user: string | undefined, headers: Record<string, unknown>) {
    const carried = extract(traceOnly(headers));
    const active = trace.getActiveSpan();
    const attributes = { "lyceum.a2a.agent": agent, ...(user !== undefined && { "lyceum.a2a.caller": user }) };
    return new ProtocolTrace("server", method, attributes, active ? trace.setSpan(carried, active) : carried);
  }

  static sent(method: string, url: URL): ProtocolTrace {
    return new ProtocolTrace("client", method, serverOf(url), context.active());
  }

  /** What carries the trace to the other side. */
  get headers(): Headers | undefined {
    return traceOnly(inject(this.#context));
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

  end(error?: unknown): void {
    const endedAt = now();
    if (this.#span && error !== undefined) markFailed(this.#span, error, false);
    this.#span?.end(spanTime(endedAt));
    const attributes = error === undefined ? this.#rpc : { ...this.#rpc, "error.type": errorType(error) };
    instruments()?.[this.side].record((endedAt - this.#startedAt) / 1000, attributes, this.#context);
  }
}

/** The log records of a gateway. */
export const gatewayReport = {
  failed: (error: unknown) => emitLog(sparingly("gateway"), "An A2A request could not be served", { error }),
};
