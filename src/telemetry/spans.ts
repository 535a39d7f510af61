// The spans for work other than calls, such as launches, timers and tasks.
import {
  type Attributes,
  context,
  isSpanContextValid,
  ROOT_CONTEXT,
  type SpanContext,
  trace,
} from "@opentelemetry/api";
import { now, spanTime } from "./clock.js";
import { addExceptionEvent, EXCEPTIONS, type ExceptionEvent, logException, markFailed } from "./exceptions.js";
import { isTracing, tracer } from "./scope.js";
import { runningAgent } from "./setup/settings.js";

/** The agent that a span is about. */
export interface TracedAgent {
  id: string;
  type: string;
}

/** A span that later traces link to. */
export type SpanLink = SpanContext | undefined;

/** The log record for what the work in a span throws, by the first word of the span's name. Other code logs the rest. */
const EXCEPTION_BY_VERB: Record<string, ExceptionEvent | undefined> = {
  ...EXCEPTIONS,
  restart: EXCEPTIONS.launch,
  activate: EXCEPTIONS.launch,
};

/** What agents threw as they started. Their launches fail with the same error, which is logged only once. */
const startErrors = new WeakSet<object>();

/** Runs `work` in a new span. `since` is for one that began earlier, by the clock of `now()`. */
export async function inSpan<T>(
  name: string,
  attributes: Attributes,
  work: () => T,
  link?: SpanLink,
  since?: number,
): Promise<Awaited<T>> {
  const links = link ? [{ context: link }] : undefined;
  const span = isTracing()
    ? tracer().startSpan(name, { attributes, links, startTime: spanTime(since ?? now()) })
    : undefined;
  const inside = span ? trace.setSpan(context.active(), span) : context.active();
  try {
    return await context.with(inside, work);
  } catch (error) {
    const writer = runningAgent();
    if (span) {
      markFailed(span, error);
      addExceptionEvent(span, error, writer);
    }
    const exception = EXCEPTION_BY_VERB[name.split(" ")[0] as string];
    const isLogged = exception === EXCEPTIONS.launch && startErrors.has(error as object);
    if (exception && !isLogged) logException(exception, error, attributes, writer, inside);
    if (exception === EXCEPTIONS.start && error instanceof Error) startErrors.add(error);
    throw error;
  } finally {
    span?.end(spanTime(now()));
  }
}

export const attributesOf = ({ id, type }: TracedAgent): Attributes => ({
  "lyceum.agent.id": id,
  "lyceum.agent.type": type,
});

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
  /** One attempt at a step of a durable task. */
  step: <T>(agent: TracedAgent, task: string, name: string, attempt: number, work: () => T) =>
    inSpan(`step ${name}`, { ...attributesOf(agent), "lyceum.task.id": task, "lyceum.step.attempt": attempt }, work),
  /** `earlierRun` is the span that a durable task had in the run before. */
  task: <T>(agent: TracedAgent, action: string, id: string, work: (note: TaskStates) => T, earlierRun?: SpanLink) =>
    inSpan(
      `task ${agent.type}/${action}`,
      { ...attributesOf(agent), "lyceum.task.id": id },
      () => {
        const span = isTracing() ? trace.getActiveSpan() : undefined;
        return work((state) => {
          span?.setAttribute("lyceum.task.state", state).addEvent(state, spanTime(now()));
        });
      },
      earlierRun,
    ),
};
