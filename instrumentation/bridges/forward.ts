import { type Context, context } from "@opentelemetry/api";
import { now } from "../../src/telemetry/clock.js";
import { toAttributes, toText } from "../../src/telemetry/logs/fields.js";
import { deliverLog } from "../../src/telemetry/logs/log.js";
import { type LogLevel, runningAgent } from "../../src/telemetry/setup/settings.js";

/** When and where a log call was made. */
export interface Origin {
  context: Context;
  time: number;
  agentId: string | undefined;
}

/** The origin of a log call made now. */
export function origin(): Origin {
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

let forwarding = false;

/** Emits another logger's record. What a handler logs through a bridge meanwhile is not emitted, or it would never end. */
export function forward(scope: string, level: LogLevel, message: unknown, fields: unknown, from = origin()): void {
  if (forwarding) return;
  forwarding = true;
  try {
    deliverLog(scope, { level, message: toText(message), attributes: toAttributes(fields), ...from });
  } finally {
    forwarding = false;
  }
}
