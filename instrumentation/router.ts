import { type Context, SpanKind, TraceFlags, trace } from "@opentelemetry/api";
import type { LogRecordProcessor, SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan, Span, SpanProcessor } from "@opentelemetry/sdk-trace";
import { hostLoggerProvider } from "../src/telemetry/logs/log.js";
import { writeUnhandled } from "../src/telemetry/logs/log-text.js";
import { SCOPE } from "../src/telemetry/scope.js";
import { type AgentSetup, agentSetup, runningAgent, SEVERITY, settings } from "../src/telemetry/setup/settings.js";
import type { Handler } from "./handlers/handler.js";
import { levelOf, messageOf } from "./handlers/record.js";
import { countLoss, describeFailure } from "./otlp/losses.js";

/** A handler, and the severity from which it takes the library's records. */
export interface Route {
  handler: Handler;
  severity: number;
}

const NONE: Route[] = [];

/**
 * The one processor of our providers. Theirs are fixed when they are made, while handlers come and go, and some
 * belong to a single agent.
 */
export class Router implements SpanProcessor, LogRecordProcessor {
  /** The routes of the whole process. */
  shared: Route[] = [];
  /** The further routes of agents that brought a set-up to this host. */
  readonly agents = new Map<AgentSetup, Route[]>();
  /** How many spans and records have passed. */
  passed = 0;
  readonly #owners = new WeakMap<object, AgentSetup>();

  onStart(span: Span, parent: Context): void {
    if (this.agents.size === 0) return;
    const owner = this.#ownerOf(span, parent);
    if (owner) this.#owners.set(span, owner);
  }

  onEnd(span: ReadableSpan): void {
    if ((span.spanContext().traceFlags & TraceFlags.SAMPLED) === 0) return;
    this.passed++;
    for (const { handler } of this.#routes(this.agents.size > 0 ? this.#owners.get(span) : undefined)) {
      try {
        handler.span?.(span);
      } catch (error) {
        countLoss(handler.place ?? "the console", "traces", 1, describeFailure(error));
      }
    }
  }

  onEmit(record: SdkLogRecord, context?: Context): void {
    this.passed++;
    // Other loggers have applied their own levels.
    const severity = record.instrumentationScope.name === SCOPE ? (record.severityNumber ?? 0) : undefined;
    const writer = record.attributes["lyceum.agent.id"];
    const owner = typeof writer === "string" ? agentSetup(writer) : this.#activeOwner(context);
    let handled = false;
    for (const { handler, severity: least } of this.#routes(owner)) {
      if (!handler.log) continue;
      handled = true;
      try {
        if (severity === undefined || severity >= least) handler.log(record, context);
      } catch (error) {
        countLoss(handler.place ?? "the console", "logs", 1, describeFailure(error));
      }
    }
    if (!handled && (severity ?? 0) >= Math.max(SEVERITY.warn, settings.severity) && !hostLoggerProvider()) {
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

  #routes(owner: AgentSetup | undefined): Route[] {
    const own = (owner && this.agents.get(owner)) ?? NONE;
    if (own.length === 0) return this.shared;
    return [...this.shared.filter((route) => !own.some(({ handler }) => handler === route.handler)), ...own];
  }

  /** The agent whose work a span is. A call's spans both name the agent called, but the caller's half is the caller's. */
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
    if (this.agents.size === 0) return undefined;
    const span = context && trace.getSpan(context);
    return span?.isRecording() ? this.#owners.get(span) : agentSetup(runningAgent());
  }
}
