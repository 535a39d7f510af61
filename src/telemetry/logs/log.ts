// The loggers of agents, of other code and of the library. A record goes to Lyceum's SDK and to the application's own, if
// either runs. Otherwise warnings and errors go to stderr.
import * as api from "@opentelemetry/api";
import { type Logger, type LoggerProvider, type LogRecord, logs } from "@opentelemetry/api-logs";
import { VERSION } from "../../version.js";
import { checkName } from "../../wire/option-checks.js";
import { now, spanTime } from "../clock.js";
import { SCOPE } from "../scope.js";
import { secretKeys } from "../setup/capture.js";
import { agentSetup, type LogLevel, runningAgent, SEVERITY, settings, severityOfScope } from "../setup/settings.js";
import { type PlainValue, toAttributes, toText } from "./fields.js";
import { severityName, writeUnhandled } from "./log-text.js";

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

/** The field that gives a record its event name, as OpenTelemetry defines it for loggers that have no place for one. */
export const EVENT_NAME = "otel.event.name";

/** Set in the context of the records of Lyceum's loggers. Lyceum's level applies to those, and not to other loggers'. */
export const OWN_LOGGER = api.createContextKey("lyceum.logger");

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

/** Whether Lyceum's SDK or the application's takes log records. */
export function hasLogProvider(): boolean {
  return settings.sdk?.loggerProvider !== undefined || otherLoggerProvider() !== undefined;
}

/** The severity from which the process records a scope of Lyceum's loggers. */
function processSeverity(scope: string): number {
  return severityOfScope(settings.logLevels, scope) ?? settings.severity;
}

/** Whether a record of this level and scope, written by this agent, would go anywhere. */
export function logEnabled(level: LogLevel, agentId?: string, scope = SCOPE): boolean {
  const severity = SEVERITY[level];
  if (severity >= processSeverity(scope)) {
    if (severity >= SEVERITY.warn || settings.sdk !== undefined || settings.spanEvents) return true;
    return otherLoggerProvider() !== undefined;
  }
  const own = agentSetup(agentId)?.setup;
  return own !== undefined && severity >= (severityOfScope(own.logLevels, scope) ?? SEVERITY[own.logLevel ?? "info"]);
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
  if (!logEnabled(level, agentId)) return;
  emit(SCOPE, level, message, toAttributes(fields, secretKeys(agentId)), agentId, context);
}

/** The logger of an agent, whose scope is the agent's type. Without an agent, it is the library's. */
export function createLog(agent?: { id: string; type: string }): Log {
  return new BoundLog(agent?.type ?? SCOPE, () => agent?.id, agent && { "lyceum.agent.type": agent.type });
}

/**
 * A logger like an agent's `this.log`, for any other code. `name` is the scope of its records, by which their level can
 * be set. It can be made before telemetry starts. A record that is written during an agent's work names that agent.
 */
export function createLogger(name: string): Log {
  checkName("A logger's name", name);
  return new BoundLog(name, runningAgent, undefined);
}

class BoundLog implements Log {
  readonly #scope: string;
  /** Gives the id of the agent that is writing, if one is. */
  readonly #writer: () => string | undefined;
  readonly #bound: Record<string, PlainValue> | undefined;

  constructor(scope: string, writer: () => string | undefined, bound: Record<string, PlainValue> | undefined) {
    this.#scope = scope;
    this.#writer = writer;
    this.#bound = bound;
  }

  // Fields rather than methods, so that `promise.catch(log.error)` works.
  debug = (message: string, fields?: LogFields) => this.#write("debug", message, fields);
  info = (message: string, fields?: LogFields) => this.#write("info", message, fields);
  warn = (message: string, fields?: LogFields) => this.#write("warn", message, fields);
  error = (message: string, fields?: LogFields) => this.#write("error", message, fields);

  child(fields: LogFields): Log {
    return new BoundLog(this.#scope, this.#writer, { ...this.#bound, ...toAttributes(fields) });
  }

  enabled(level: LogLevel): boolean {
    return logEnabled(level, this.#writer(), this.#scope);
  }

  #write(level: LogLevel, message: unknown, fields: LogFields | undefined): void {
    const agentId = this.#writer();
    if (!logEnabled(level, agentId, this.#scope)) return;
    const fromMessage = typeof message === "object" ? toAttributes(message) : undefined;
    emit(this.#scope, level, message, { ...this.#bound, ...fromMessage, ...toAttributes(fields) }, agentId);
  }
}

const SEVERITY_TEXT = { debug: "DEBUG", info: "INFO", warn: "WARN", error: "ERROR" };

function emit(
  scope: string,
  level: LogLevel,
  message: unknown,
  attributes: Record<string, PlainValue>,
  agentId: string | undefined,
  context = api.context.active(),
): void {
  const severity = SEVERITY[level];
  const entry = {
    severity,
    severityText: SEVERITY_TEXT[level],
    message: toText(message),
    attributes,
    agentId,
    context: context.setValue(OWN_LOGGER, true),
    time: now(),
  };
  const isTaken = deliverLog(scope, entry, processSeverity(scope));
  if (!isTaken && severity >= SEVERITY.warn) writeUnhandled(level, entry.message, attributes);
}

/** A record on its way to the providers. */
export interface LogEntry {
  /** OpenTelemetry's number, from 1 to 24. */
  severity: number;
  /** The name that the record's logger has for that. */
  severityText: string;
  message: string;
  attributes: Record<string, PlainValue>;
  agentId: string | undefined;
  context: api.Context;
  time: number;
}

/**
 * Hands a record to our SDK and, from the severity `least`, to the application's own: an agent that asked for more
 * detail than its host must not fill the host's logs with it. False if neither took it.
 */
export function deliverLog(scope: string, entry: LogEntry, least: number): boolean {
  const { severity, attributes, agentId, context } = entry;
  if (agentId !== undefined) attributes["lyceum.agent.id"] = agentId;
  const time = spanTime(entry.time);
  const record: LogRecord = {
    timestamp: time,
    observedTimestamp: time,
    severityNumber: severity,
    severityText: entry.severityText,
    eventName: takeEventName(attributes),
    body: entry.message,
    attributes,
    context,
  };
  try {
    const own = settings.sdk?.loggerProvider;
    if (own) loggerOf(own, scope).emit(record);
    const other = severity >= least ? otherLoggerProvider() : undefined;
    if (other) loggerOf(other, scope).emit(record);
    if (settings.spanEvents || agentSetup(agentId)?.setup.spanEvents) copyToSpan(entry);
    return own !== undefined || other !== undefined;
  } catch {
    return false;
  }
}

/** `event.name` is the older name of the field, and stays among the attributes for backends that look for it there. */
function takeEventName(attributes: Record<string, PlainValue>): string | undefined {
  const name = attributes[EVENT_NAME] ?? attributes["event.name"];
  if (typeof name !== "string") return undefined;
  delete attributes[EVENT_NAME];
  return name;
}

// The SDK builds a key from the scope at every `getLogger`, which costs as much as the record.
const loggers = new WeakMap<LoggerProvider, Map<string, Logger>>();

function loggerOf(provider: LoggerProvider, scope: string): Logger {
  const known = loggers.get(provider)?.get(scope);
  if (known) return known;
  const logger = provider.getLogger(scope, scope === SCOPE ? VERSION : undefined);
  loggers.set(provider, (loggers.get(provider) ?? new Map()).set(scope, logger));
  return logger;
}

function copyToSpan({ severity, message, attributes, context, time }: LogEntry): void {
  const span = api.trace.getSpan(context);
  if (!span?.isRecording()) return;
  const flat: api.Attributes = {};
  // A span event holds no nested values.
  for (const [key, value] of Object.entries(attributes)) {
    flat[key] = typeof value === "object" ? JSON.stringify(value) : value;
  }
  span.addEvent(message, { ...flat, "lyceum.log.level": severityName(severity) }, spanTime(time));
}
