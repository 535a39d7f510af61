// The only span and log processor of our providers. A provider's processors are fixed when it is made, but destinations
// come and go, and some belong to one agent. So this one passes each item on to the handlers that are open now.
import { type Context, SpanKind, TraceFlags, trace } from "@opentelemetry/api";
import type { LogRecordProcessor, SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan, Span, SpanProcessor } from "@opentelemetry/sdk-trace";
import { otherLoggerProvider } from "../src/telemetry/logs/log.js";
import { writeUnhandled } from "../src/telemetry/logs/log-text.js";
import { SCOPE } from "../src/telemetry/scope.js";
import { type AgentSetup, agentSetup, runningAgent, SEVERITY, settings } from "../src/telemetry/setup/settings.js";
import type { DestinationHandler } from "./handlers/handler.js";
import { levelOf, messageOf } from "./handlers/record.js";
import { countLoss, describeFailure } from "./otlp/losses.js";

/** A handler, and the severity from which it takes the library's records. */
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
    this.#ofAgents = new Map(
      ofAgents.map(([agent, own]) => [agent, own.map((each) => atLeastAsDetailed(each, shared))]),
    );
  }

  onStart(span: Span, parent: Context): void {
    if (this.#ofAgents.size === 0) return;
    const owner = this.#ownerOf(span, parent);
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
    // Other loggers have applied their own levels.
    const severity = record.instrumentationScope.name === SCOPE ? (record.severityNumber ?? 0) : undefined;
    const writer = record.attributes["lyceum.agent.id"];
    const owner = typeof writer === "string" ? agentSetup(writer) : this.#activeOwner(context);
    let handled = false;
    for (const { handler, severity: least } of this.#handlersFor(owner)) {
      if (!handler.log) continue;
      handled = true;
      try {
        if (severity === undefined || severity >= least) handler.log(record, context);
      } catch (error) {
        countLoss(handler.place ?? "the console", "logs", 1, describeFailure(error));
      }
    }
    if (!handled && (severity ?? 0) >= Math.max(SEVERITY.warn, settings.severity) && !otherLoggerProvider()) {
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

  /** The agent whose work a span is. Both spans of a call name the callee, but the client span is the caller's. */
  #ownerOf({ kind, attributes }: Span, parent: Context): AgentSetup | undefined {
    const agent = attributes["lyceum.agent.id"] as string | undefined;
    const source = attributes["lyceum.call.source"] as string | undefined;
    if (source !== undefined)
      return agentSetup(kind === SpanKind.SERVER || kind === SpanKind.CONSUMER ? agent : source);
    // A launch is the launcher's work. Any other span that names an agent is that agent's own.
    if (agent !== undefined && attributes["lyceum.agent.executor"] === undefined) return agentSetup(agent);
    return this.#activeOwner(parent);
  }

  #activeOwner(context: Context | undefined): AgentSetup | undefined {
    if (this.#ofAgents.size === 0) return undefined;
    const span = context && trace.getSpan(context);
    return span?.isRecording() ? this.#owners.get(span) : agentSetup(runningAgent());
  }
}

/** An agent that names one of the host's own destinations can add detail to it, but not take any away. */
function atLeastAsDetailed(leveled: LeveledHandler, shared: LeveledHandler[]): LeveledHandler {
  const severity = shared.find(({ handler }) => handler === leveled.handler)?.severity ?? leveled.severity;
  return { handler: leveled.handler, severity: Math.min(severity, leveled.severity) };
}
