// The spans for work other than calls, such as launches, timers and tasks, and how any span is marked as failed.
import {
  type Attributes,
  context,
  isSpanContextValid,
  ROOT_CONTEXT,
  type Span,
  type SpanContext,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import { LyceumError, messageOf } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { isTracing, tracer } from "./scope.js";

/** The agent that a span is about. */
export interface TracedAgent {
  id: string;
  type: string;
}

/** A span that later traces link to. */
export type SpanLink = SpanContext | undefined;

/** The value of `error.type`: the framework's code, a plain error's code such as `ENOENT`, or else the error's name. */
export function errorType(error: unknown): string {
  if (error instanceof LyceumError) return error.code;
  if (!(error instanceof Error)) return "_OTHER";
  const { name, code } = error as NodeJS.ErrnoException;
  return name === "Error" && /^[A-Z][A-Z\d_]{1,63}$/.test(String(code)) ? String(code) : String(name);
}

/** Marks a span as failed. With `detail` it also gets the exception as an event, which is what Jaeger shows. */
export function markFailed(span: Span, error: unknown, detail: boolean): void {
  if (!span.isRecording()) return;
  const message = messageOf(error).slice(0, 4096);
  span.setAttribute("error.type", errorType(error));
  span.setStatus({ code: SpanStatusCode.ERROR, message });
  if (!detail || !(error instanceof Error)) return;
  span.recordException({ name: errorType(error), message, stack: error.stack?.slice(0, 16_384) }, spanTime(now()));
}

async function inSpan<T>(name: string, attributes: Attributes, work: () => T, link?: SpanLink): Promise<Awaited<T>> {
  if (!isTracing()) return await work();
  const links = link ? [{ context: link }] : undefined;
  const span = tracer().startSpan(name, { attributes, links, startTime: spanTime(now()) });
  try {
    return await context.with(trace.setSpan(context.active(), span), work);
  } catch (error) {
    markFailed(span, error, true);
    throw error;
  } finally {
    span.end(spanTime(now()));
  }
}

const attributesOf = ({ id, type }: TracedAgent): Attributes => ({ "lyceum.agent.id": id, "lyceum.agent.type": type });

/** The active span, for a later trace to link to. */
export function currentSpanLink(): SpanLink {
  const link = trace.getSpanContext(context.active());
  return link && isSpanContextValid(link) ? link : undefined;
}

/** The id of the active trace, if there is one. */
export function currentTraceId(): string | undefined {
  return currentSpanLink()?.traceId;
}

/** Runs `work` outside any trace. */
export function untraced<T>(work: () => T): T {
  return context.with(ROOT_CONTEXT, work);
}

/** Notes a task's new state on its span. */
export type TaskStates = (state: string) => void;

/** The spans other than those of calls. Each runs its work inside. */
export const spans = {
  launch: <T>(agent: TracedAgent, executor: string, work: () => T) =>
    inSpan(`launch ${agent.type}`, { ...attributesOf(agent), "lyceum.agent.executor": executor }, work),
  /** A new trace, linked to the first launch. */
  restart: <T>(agent: TracedAgent, restart: number, link: SpanLink, work: () => T) =>
    untraced(() =>
      inSpan(`restart ${agent.type}`, { ...attributesOf(agent), "lyceum.agent.restart": restart }, work, link),
    ),
  start: <T>(agent: TracedAgent, work: () => T) => inSpan(`start ${agent.type}`, attributesOf(agent), work),
  stop: <T>(agent: TracedAgent, reason: string, link: SpanLink, work: () => T) =>
    inSpan(`stop ${agent.type}`, { ...attributesOf(agent), "lyceum.agent.stop_reason": reason }, work, link),
  /** One run of a timer or an event: a new trace, linked to the launch. */
  run: <T>(kind: "timer" | "event", agent: TracedAgent, name: string, link: SpanLink, work: () => T) =>
    untraced(() => inSpan(`${kind} ${agent.type}/${name}`, attributesOf(agent), work, link)),
  broadcast: <T>(count: number, work: (failures: (count: number) => void) => T) =>
    inSpan("broadcast", { "lyceum.broadcast.count": count }, () => {
      const span = isTracing() ? trace.getActiveSpan() : undefined;
      return work((failures) => span?.setAttribute("lyceum.broadcast.failures", failures));
    }),
  offload: <T>(name: string, work: () => T) => inSpan(`offload ${name}`, {}, work),
  task: <T>(agent: TracedAgent, action: string, id: string, work: (note: TaskStates) => T) =>
    inSpan(`task ${agent.type}/${action}`, { ...attributesOf(agent), "lyceum.task.id": id }, () => {
      const span = isTracing() ? trace.getActiveSpan() : undefined;
      return work((state) => {
        span?.setAttribute("lyceum.task.state", state).addEvent(state, spanTime(now()));
      });
    }),
};
