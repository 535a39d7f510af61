// Turns the lines of a pino logger into log records.
import type { LogLevel } from "../../src/telemetry/setup/settings.js";
import { forward, levelNamed } from "./forward.js";

/**
 * A pino destination that emits each line as a log record: `pino({}, pinoBridge())`. Pino writes to it during the log
 * call, so the record gets the active span. Give `messageKey` and `errorKey` if the logger has its own.
 */
export function pinoBridge(options: { messageKey?: string; errorKey?: string } = {}): { write(line: string): void } {
  const { messageKey = "msg", errorKey = "err" } = options;
  return {
    write(line) {
      const parsed = parse(line) ?? { [messageKey]: line.trimEnd() };
      // The record and its resource have the time, the process and the host already.
      const { level, [messageKey]: message, time: _time, pid: _pid, hostname: _hostname, ...fields } = parsed;
      forward("pino", levelOf(level), message ?? "", { ...exceptionKeys(fields[errorKey]), ...fields });
    },
  };
}

function parse(line: string): Record<string, unknown> | undefined {
  try {
    return line.startsWith("{") ? JSON.parse(line) : undefined;
  } catch {
    return undefined;
  }
}

function levelOf(level: unknown): LogLevel {
  if (typeof level !== "number") return levelNamed(String(level));
  if (level >= 50) return "error";
  if (level >= 40) return "warn";
  return level >= 30 ? "info" : "debug";
}

function exceptionKeys(error: unknown): object | undefined {
  const { type, message, stack } = (error ?? {}) as Record<string, unknown>;
  if (typeof stack !== "string") return undefined;
  return { "exception.type": type, "exception.message": message, "exception.stacktrace": stack };
}
