// Turns the lines of a pino logger into log records.
import { severityName } from "../../src/telemetry/logs/log-text.js";
import { forward, type Severity, severityNamed } from "./forward.js";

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

/** Pino's levels are 10 to 60 in tens, and OpenTelemetry's 1 to 21 in fours. A custom level lies in between in both. */
function levelOf(level: unknown): Severity {
  if (typeof level !== "number") return severityNamed(typeof level === "string" ? level : "info");
  const severity = Math.min(Math.max(Math.floor(level * 0.4) - 3, 1), 24);
  return { severity, severityText: severityName(severity).toUpperCase() };
}

function exceptionKeys(error: unknown): object | undefined {
  const { type, message, stack } = (error ?? {}) as Record<string, unknown>;
  if (typeof stack !== "string") return undefined;
  return { "exception.type": type, "exception.message": message, "exception.stacktrace": stack };
}
