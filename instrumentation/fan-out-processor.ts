// The only span and log processor of our providers. A provider's processors are fixed when it is made, but destinations
// come and go, and some belong to one agent. So this one passes each item on to the handlers that are open now.
import { type Context, SpanKind, TraceFlags, trace } from "@opentelemetry/api";
import type { LogRecordProcessor, SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan, Span, SpanProcessor } from "@opentelemetry/sdk-trace";
import { hasAgentServices } from "../src/telemetry/live-agents.js";
import { OWN_LOGGER, otherLoggerProvider } from "../src/telemetry/logs/log.js";
import { writeUnhandled } from "../src/telemetry/logs/log-text.js";
import { SCOPE } from "../src/telemetry/scope.js";
import {
  type AgentSetup,
  agentSetup,
  type LogLevels,
  runningAgent,
  SEVERITY,
  settings,
  severityOfScope,
} from "../src/telemetry/setup/settings.js";
import type { DestinationHandler } from "./handlers/handler.js";
import { levelOf, messageOf } from "./handlers/record.js";
import { countLoss, describeFailure } from "./otlp/losses.js";
import { assignService } from "./services.js";

/** A handler, and the severity from which it takes the records of Lyceum's loggers. */
export interface LeveledHandler {
  handler: DestinationHandler;
  severity: number;
}

const NONE: LeveledHandler[] = [];

/** Hands each span and log record to the handlers of the process, and to those of the agent that it belongs to. */
export class FanOutProcessor implements SpanProcessor, LogRecordProcessor {
  /** The handlers of the whole process. */
  #shared: LeveledHandler[] = [];
  /** The further handlers of each agent that brought a set-up to this pool host. Empty in any other process. */
  #ofAgents = new Map<AgentSetup, LeveledHandler[]>();
  #itemCount = 0;
  /** For a span, the set-up of the agent whose work it is. That is decided at its start, while the context tells. */
  readonly #owners = new WeakMap<object, AgentSetup>();

  /** How many spans and records have come through. It only grows. */
  get itemCount(): number {
    return this.#itemCount;
  }

  /** Replaces all handlers. */
  setHandlers(shared: LeveledHandler[], ofAgents: (readonly [AgentSetup, LeveledHandler[]])[]): void {
    this.#shared = shared;
    this.#ofAgents = new Map(ofAgents);
  }

  onStart(span: Span, parent: Context): void {
    if (hasAgentServices()) assignService(span, namedAgent(span) ?? runningAgent(), parent);
    if (this.#ofAgents.size === 0) return;
    const agent = namedAgent(span);
    const owner = agent === undefined ? this.#activeOwner(parent) : agentSetup(agent);
    if (owner) this.#owners.set(span, owner);
  }

  onEnd(span: ReadableSpan): void {
    if ((span.spanContext().traceFlags & TraceFlags.SAMPLED) === 0) return;
    this.#itemCount++;
    for (const { handler } of this.#handlersFor(this.#ofAgents.size > 0 ? this.#owners.get(span) : undefined)) {
      try {
        handler.span?.(span);
      } catch (error) {
        countLoss(handler.place ?? "the console", "traces", 1, describeFailure(error));
      }
    }
  }

  onEmit(record: SdkLogRecord, context?: Context): void {
    this.#itemCount++;
    const { name: scope } = record.instrumentationScope;
    const isOurs = scope === SCOPE || context?.getValue(OWN_LOGGER) === true;
    const severity = record.severityNumber || SEVERITY.info;
    const writer = record.attributes["lyceum.agent.id"];
    if (hasAgentServices()) assignService(record, typeof writer === "string" ? writer : runningAgent(), context);
    const owner = typeof writer === "string" ? agentSetup(writer) : this.#activeOwner(context);
    // Other loggers have applied their own levels, so only one that is set for their scope counts here.
    const isWanted = (handler: DestinationHandler, leveled: LeveledHandler[], levels: LogLevels | undefined) =>
      leveled.some(
        (each) =>
          each.handler === handler && severity >= (severityOfScope(levels, scope) ?? (isOurs ? each.severity : 0)),
      );
    const own = (owner && this.#ofAgents.get(owner)) ?? NONE;
    let handled = false;
    for (const { handler } of this.#handlersFor(owner)) {
      if (!handler.log) continue;
      handled = true;
      // An agent that names one of the host's own destinations can add detail to it, but not take any away.
      if (!isWanted(handler, this.#shared, settings.logLevels) && !isWanted(handler, own, owner?.setup.logLevels))
        continue;
      try {
        handler.log(record, context);
      } catch (error) {
        countLoss(handler.place ?? "the console", "logs", 1, describeFailure(error));
      }
    }
    const least = Math.max(SEVERITY.warn, severityOfScope(settings.logLevels, scope) ?? settings.severity);
    if (!handled && isOurs && severity >= least && !otherLoggerProvider()) {
      writeUnhandled(levelOf(record), messageOf(record), record.attributes);
    }
  }

  async forceFlush(): Promise<void> {
    await settings.sdk?.flush();
  }

  /** Handlers are closed by the set-ups that opened them. */
  shutdown(): Promise<void> {
    return this.forceFlush();
  }

  #handlersFor(owner: AgentSetup | undefined): LeveledHandler[] {
    const own = (owner && this.#ofAgents.get(owner)) ?? NONE;
    if (own.length === 0) return this.#shared;
    return [...this.#shared.filter((leveled) => !own.some(({ handler }) => handler === leveled.handler)), ...own];
  }

  #activeOwner(context: Context | undefined): AgentSetup | undefined {
    if (this.#ofAgents.size === 0) return undefined;
    const span = context && trace.getSpan(context);
    return span?.isRecording() ? this.#owners.get(span) : agentSetup(runningAgent());
  }
}

/** The agent whose work a span is, if the span says. Both spans of a call name the callee, but one is the caller's. */
function namedAgent({ kind, attributes }: Span): string | undefined {
  const agent = attributes["lyceum.agent.id"] as string | undefined;
  const source = attributes["lyceum.call.source"] as string | undefined;
  if (source !== undefined) return kind === SpanKind.SERVER || kind === SpanKind.CONSUMER ? agent : source;
  // A launch is the launcher's work. Any other span that names an agent is that agent's own.
  return attributes["lyceum.agent.executor"] === undefined ? agent : undefined;
}
