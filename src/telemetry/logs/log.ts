// The logger that agents and the library write to. A record goes to Lyceum's SDK and to the application's own, if
// either runs. Otherwise warnings and errors go to stderr.
import * as api from "@opentelemetry/api";
import { type Logger, type LoggerProvider, type LogRecord, logs } from "@opentelemetry/api-logs";
import { VERSION } from "../../version.js";
import { now, spanTime } from "../clock.js";
import { SCOPE } from "../scope.js";
import { secretKeys } from "../setup/capture.js";
import { agentSetup, type LogLevel, SEVERITY, settings } from "../setup/settings.js";
import { type PlainValue, toAttributes, toText } from "./fields.js";
import { writeUnhandled } from "./log-text.js";

export type { LogLevel };

/** The values that go with a log message. Anything may be in them. */
export type LogFields = Record<string, unknown>;

/** A structured logger. Its records carry the active span, and it never throws. */
export interface Log {
  debug(message: string, fields?: LogFields): void;
  info(message: string, fields?: LogFields): void;
  warn(message: string, fields?: LogFields): void;
  error(message: string, fields?: LogFields): void;
  /** A logger that adds these fields to each of its records. */
  child(fields: LogFields): Log;
  /** Whether a record of this level would go anywhere. */
  enabled(level: LogLevel): boolean;
}

/** One of the two places where a logger provider can be registered. */
export interface LogsGlobal {
  getLoggerProvider(): LoggerProvider;
  setGlobalLoggerProvider(provider: LoggerProvider): unknown;
  disable(): void;
}

/** API 1.10 has a logs global of its own beside that of `api-logs`, and no record crosses between them. */
export const logsGlobals: LogsGlobal[] = [Reflect.get(api, "logs") as LogsGlobal | undefined, logs].filter(
  (found) => found !== undefined,
);

/** The provider registered in a global. Until there is one, both APIs answer with a proxy that awaits a delegate. */
export function providerIn(global: LogsGlobal): LoggerProvider | undefined {
  const provider = global.getLoggerProvider();
  return "_setDelegate" in provider ? undefined : provider;
}

/** The logger provider of the application's own SDK, if it has one. */
export function otherLoggerProvider(): LoggerProvider | undefined {
  for (const global of logsGlobals) {
    const provider = providerIn(global);
    if (provider && provider !== settings.sdk?.loggerProvider) return provider;
  }
  return undefined;
}

/** Whether a record of this level, written by this agent, would go anywhere. */
export function logEnabled(level: LogLevel, agentId?: string): boolean {
  const severity = SEVERITY[level];
  if (severity >= settings.severity) {
    if (severity >= SEVERITY.warn || settings.sdk !== undefined || settings.spanEvents) return true;
    return otherLoggerProvider() !== undefined;
  }
  const own = agentSetup(agentId)?.setup;
  return own !== undefined && severity >= SEVERITY[own.logLevel ?? "info"];
}

/**
 * Writes one of the library's own records, with the secrets inside its fields hidden. `agentId` is the agent that
 * writes it; `context` defaults to the active one.
 */
export function emitLog(
  level: LogLevel,
  message: string,
  fields: LogFields,
  agentId?: string,
  context?: api.Context,
): void {
  if (logEnabled(level, agentId)) emit(level, message, toAttributes(fields, secretKeys(agentId)), agentId, context);
}

/** The logger of an agent, or without one, of the library. */
export function createLog(agent?: { id: string; type: string }): Log {
  return new BoundLog(agent?.id, agent && { "lyceum.agent.type": agent.type });
}

class BoundLog implements Log {
  readonly #agentId: string | undefined;
  readonly #bound: Record<string, PlainValue> | undefined;

  constructor(agentId: string | undefined, bound: Record<string, PlainValue> | undefined) {
    this.#agentId = agentId;
    this.#bound = bound;
  }

  // Fields rather than methods, so that `promise.catch(log.error)` works.
  debug = (message: string, fields?: LogFields) => this.#write("debug", message, fields);
  info = (message: string, fields?: LogFields) => this.#write("info", message, fields);
  warn = (message: string, fields?: LogFields) => this.#write("warn", message, fields);
  error = (message: string, fields?: LogFields) => this.#write("error", message, fields);

  child(fields: LogFields): Log {
    return new BoundLog(this.#agentId, { ...this.#bound, ...toAttributes(fields) });
  }

  enabled(level: LogLevel): boolean {
    return logEnabled(level, this.#agentId);
  }

  #write(level: LogLevel, message: unknown, fields: LogFields | undefined): void {
    if (!logEnabled(level, this.#agentId)) return;
    const fromMessage = typeof message === "object" ? toAttributes(message) : undefined;
    emit(level, message, { ...this.#bound, ...fromMessage, ...toAttributes(fields) }, this.#agentId);
  }
}

function emit(
  level: LogLevel,
  message: unknown,
  attributes: Record<string, PlainValue>,
  agentId: string | undefined,
  context = api.context.active(),
): void {
  const entry = { level, message: toText(message), attributes, agentId, context, time: now() };
  if (!deliverLog(SCOPE, entry) && SEVERITY[level] >= SEVERITY.warn) writeUnhandled(level, entry.message, attributes);
}

/** A record on its way to the providers. */
export interface LogEntry {
  level: LogLevel;
  message: string;
  attributes: Record<string, PlainValue>;
  agentId: string | undefined;
  context: api.Context;
  time: number;
}

const SEVERITY_TEXT = { debug: "DEBUG", info: "INFO", warn: "WARN", error: "ERROR" };

/** Hands a record to our SDK and to the application's own. False if neither took it. */
export function deliverLog(scope: string, entry: LogEntry): boolean {
  const { level, attributes, agentId, context } = entry;
  if (agentId !== undefined) attributes["lyceum.agent.id"] = agentId;
  const time = spanTime(entry.time);
  const record: LogRecord = {
    timestamp: time,
    observedTimestamp: time,
    severityNumber: SEVERITY[level],
    severityText: SEVERITY_TEXT[level],
    body: entry.message,
    attributes,
    context,
  };
  try {
    const own = settings.sdk?.loggerProvider;
    if (own) loggerOf(own, scope).emit(record);
    // An agent that asked for more detail than its host must not fill the host's logs with it.
    const other = scope !== SCOPE || SEVERITY[level] >= settings.severity ? otherLoggerProvider() : undefined;
    if (other) loggerOf(other, scope).emit(record);
    if (settings.spanEvents || agentSetup(agentId)?.setup.spanEvents) copyToSpan(entry);
    return own !== undefined || other !== undefined;
  } catch {
    return false;
  }
}

// The SDK builds a key from the scope at every `getLogger`, which costs as much as the record.
const loggers = new WeakMap<LoggerProvider, Logger>();

function loggerOf(provider: LoggerProvider, scope: string): Logger {
  if (scope !== SCOPE) return provider.getLogger(scope);
  const logger = loggers.get(provider) ?? provider.getLogger(SCOPE, VERSION);
  loggers.set(provider, logger);
  return logger;
}

function copyToSpan({ level, message, attributes, context, time }: LogEntry): void {
  const span = api.trace.getSpan(context);
  if (!span?.isRecording()) return;
  const flat: api.Attributes = {};
  // A span event holds no nested values.
  for (const [key, value] of Object.entries(attributes)) {
    flat[key] = typeof value === "object" ? JSON.stringify(value) : value;
  }
  span.addEvent(message, { ...flat, "lyceum.log.level": level }, spanTime(time));
}
