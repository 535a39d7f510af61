// How a failure is recorded: as the status of its span, and as an exception. OpenTelemetry is moving exceptions from
// span events to log records, which sampling does not drop, and a standard variable chooses between the two.
import { type Context, type Span, SpanStatusCode } from "@opentelemetry/api";
import { classNameOf, hasOwnName, LyceumError, messageOf } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { exceptionAttributes } from "./logs/fields.js";
import { EVENT_NAME, emitLog, type LogFields, type LogLevel, logEnabled } from "./logs/log.js";
import { secretKeys } from "./setup/capture.js";

/** The variable that chooses where exceptions go. */
export const EXCEPTION_SIGNAL = "OTEL_SEMCONV_EXCEPTION_SIGNAL_OPT_IN";

/** `logs` for log records only, `logs/dup` for both, and undefined for span events only. */
export function exceptionSignal(): "logs" | "logs/dup" | undefined {
  const words = (process.env[EXCEPTION_SIGNAL] ?? "").split(",").map((word) => word.trim().toLowerCase());
  return (["logs/dup", "logs"] as const).find((signal) => words.includes(signal));
}

/** The value of `error.type`: the framework's code, a plain error's code such as `ENOENT`, or else its name or class. */
export function errorType(error: unknown): string {
  if (error instanceof LyceumError) return error.code;
  if (!(error instanceof Error)) return "_OTHER";
  const { name, code } = error as NodeJS.ErrnoException;
  if (name === "Error" && /^[A-Z][A-Z\d_]{1,63}$/.test(String(code))) return String(code);
  return hasOwnName(error) ? String(name) : classNameOf(error);
}

/** Marks a span as failed. */
export function markFailed(span: Span, error: unknown): void {
  if (!span.isRecording()) return;
  span.setAttribute("error.type", errorType(error));
  span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error).slice(0, 4096) });
}

/** Gives the span that ran the failing code the exception as an event, which is what Jaeger shows. */
export function addExceptionEvent(span: Span, error: unknown, agentId: string | undefined): void {
  if (!span.isRecording() || exceptionSignal() === "logs") return;
  span.addEvent("exception", exceptionAttributes(error, secretKeys(agentId)), spanTime(now()));
}

/** The log record for the exceptions of one kind of work. */
export interface ExceptionEvent {
  name: string;
  level: LogLevel;
  message: string;
}

/** The conventions name the first four, and give the side that ran the code `error` and the side that asked `warn`. */
export const EXCEPTIONS = {
  client: { name: "rpc.client.call.exception", level: "warn", message: "A call failed" },
  server: { name: "rpc.server.call.exception", level: "error", message: "Serving a call failed" },
  send: { name: "messaging.send.exception", level: "warn", message: "A one-way message was not sent" },
  process: { name: "messaging.process.exception", level: "error", message: "A one-way message failed" },
  launch: { name: "lyceum.launch.exception", level: "warn", message: "A launch failed" },
  start: { name: "lyceum.start.exception", level: "error", message: "An agent failed to start" },
  task: { name: "lyceum.task.exception", level: "error", message: "A task failed" },
  offload: { name: "lyceum.offload.exception", level: "warn", message: "Offloaded work failed" },
} as const satisfies Record<string, ExceptionEvent>;

/** Writes an exception as a log record, if the variable asks for that. `agentId` is the agent whose log it goes to. */
export function logException(
  { name, level, message }: ExceptionEvent,
  error: unknown,
  fields: LogFields,
  agentId: string | undefined,
  context: Context,
): void {
  if (exceptionSignal() === undefined || !logEnabled(level, agentId)) return;
  const exception = { "error.type": errorType(error), ...exceptionAttributes(error, secretKeys(agentId)) };
  emitLog(level, message, { [EVENT_NAME]: name, ...fields, ...exception }, agentId, context);
}
