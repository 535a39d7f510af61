// Reads the level, the message and the time of a log record, whichever logger made it.
import type { HrTime } from "@opentelemetry/api";
import type { ReadableLogRecord } from "@opentelemetry/sdk-logs";
import { toText } from "../../src/telemetry/logs/fields.js";
import { type SeverityName, severityName } from "../../src/telemetry/logs/log-text.js";

/** The level of a record from any logger. One with no severity counts as info. */
export function levelOf({ severityNumber }: ReadableLogRecord): SeverityName {
  return severityName(severityNumber);
}

/** The text of a record, whose body may be any value. */
export function messageOf({ body, eventName }: ReadableLogRecord): string {
  return typeof body === "string" ? body : toText(body ?? eventName ?? "");
}

/** ISO 8601 in UTC, to the microsecond. */
export function isoTime([seconds, nanoseconds]: HrTime): string {
  const micros = String(Math.floor(nanoseconds / 1000)).padStart(6, "0");
  return `${new Date(seconds * 1000).toISOString().slice(0, -4)}${micros}Z`;
}
