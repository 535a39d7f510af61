// What the bridges share. A bridge turns the output of another logger into log records that carry the active span.
import { type Context, context } from "@opentelemetry/api";
import { processWide } from "../../src/packaging/process-wide.js";
import { now } from "../../src/telemetry/clock.js";
import { toAttributes, toText } from "../../src/telemetry/logs/fields.js";
import { deliverLog, type LogEntry } from "../../src/telemetry/logs/log.js";
import { runningAgent, settings, severityOfScope } from "../../src/telemetry/setup/settings.js";

/** When and where a log call was made. */
export interface LogCallContext {
  context: Context;
  time: number;
  agentId: string | undefined;
}

/** The context of a log call made now. */
export function logCallContext(): LogCallContext {
  return { context: context.active(), time: now(), agentId: runningAgent() };
}

/** A level of another logger. */
export type Severity = Pick<LogEntry, "severity" | "severityText">;

/** OpenTelemetry's severity numbers for the names of npm's, syslog's and pino's levels. */
const SEVERITIES: [RegExp, number][] = [
  [/^(fatal|emerg)/i, 21],
  [/^alert/i, 19],
  [/^crit/i, 18],
  [/^err/i, 17],
  [/^warn/i, 13],
  [/^notice/i, 10],
  [/^http/i, 7],
  [/^verbose/i, 6],
  [/^debug/i, 5],
  [/^(trace|silly)/i, 1],
];

/** The severity for the name that another logger gives a level. An unknown one counts as info, and keeps its name. */
export function severityNamed(name: string): Severity {
  return { severity: SEVERITIES.find(([pattern]) => pattern.test(name))?.[1] ?? 9, severityText: name.toUpperCase() };
}

/** True while a record is being emitted. A handler that logs through a bridge meanwhile would start an endless loop. */
let forwarding = false;

/** Emits another logger's record. `scope` names that logger. */
export function forward(
  scope: string,
  level: Severity,
  message: unknown,
  fields: unknown,
  from = logCallContext(),
): void {
  if (forwarding) return;
  forwarding = true;
  try {
    const entry = { ...level, message: toText(message), attributes: toAttributes(fields), ...from };
    deliverLog(scope, entry, severityOfScope(settings.logLevels, scope) ?? 0);
  } finally {
    forwarding = false;
  }
}

/** Tells whether a bridge takes what an agent writes, or with no id, what other code writes. */
export type BridgeFilter = (agentId: string | undefined) => boolean;

/** The filter of a bridge that a program made itself. */
export const EVERYTHING: BridgeFilter = () => true;

const installed = processWide("bridges.1", () => new WeakMap<object, { filters: Set<BridgeFilter>; remove(): void }>());

/**
 * Bridges a logger once, however many ask for that: the program, its set-up, or the agents on a pool host. The bridge
 * takes what any of their filters does. The function returned withdraws this filter, and the last removes the bridge.
 */
export function shareBridge(logger: object, filter: BridgeFilter, install: (takes: BridgeFilter) => () => void) {
  const filters = installed.get(logger)?.filters ?? new Set<BridgeFilter>();
  if (filters.size === 0) {
    installed.set(logger, { filters, remove: install((agentId) => [...filters].some((takes) => takes(agentId))) });
  }
  filters.add(filter);
  return (): void => {
    if (!filters.delete(filter) || filters.size > 0) return;
    installed.get(logger)?.remove();
    installed.delete(logger);
  };
}
