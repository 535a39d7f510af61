// What the bridges share. A bridge turns the output of another logger into log records that carry the active span.
import { type Context, context } from "@opentelemetry/api";
import { now } from "../../src/telemetry/clock.js";
import { toAttributes, toText } from "../../src/telemetry/logs/fields.js";
import { deliverLog } from "../../src/telemetry/logs/log.js";
import { type LogLevel, runningAgent } from "../../src/telemetry/setup/settings.js";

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

const LEVELS: [RegExp, LogLevel][] = [
  [/^(error|fatal|emerg|alert|crit)/i, "error"],
  [/^warn/i, "warn"],
  [/^(debug|trace|verbose|silly|http)/i, "debug"],
];

/** Our level for the name that another logger gives one. */
export function levelNamed(name: string): LogLevel {
  return LEVELS.find(([pattern]) => pattern.test(name))?.[1] ?? "info";
}

/** True while a record is being emitted. A handler that logs through a bridge meanwhile would start an endless loop. */
let forwarding = false;

/** Emits another logger's record. `scope` names that logger. */
export function forward(
  scope: string,
  level: LogLevel,
  message: unknown,
  fields: unknown,
  from = logCallContext(),
): void {
  if (forwarding) return;
  forwarding = true;
  try {
    deliverLog(scope, { level, message: toText(message), attributes: toAttributes(fields), ...from });
  } finally {
    forwarding = false;
  }
}
