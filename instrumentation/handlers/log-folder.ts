// The handler for a log folder (the option `pool`), and the format of its lines. Each run has a folder inside the log
// folder, and each thread a JSON Lines file in that.
import { hostname } from "node:os";
import { join } from "node:path";
import { isMainThread, threadId } from "node:worker_threads";
import type { HrTime, SpanContext } from "@opentelemetry/api";
import type { ReadableLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import { plainValue } from "../../src/telemetry/logs/fields.js";
import type { DestinationHandler } from "./handler.js";
import { LineFile } from "./line-file.js";
import { isoTime, levelOf, messageOf } from "./record.js";

type Line = Record<string, unknown>;

const SPAN_KINDS = ["internal", "server", "client", "producer", "consumer"];
const STATUSES = ["unset", "ok", "error"];
/**
 * The keys of log lines and span lines. An attribute never takes one, so each means the same in a whole file. The other
 * fixed keys begin with "otel.", and can't clash, since the key of an attribute has no dot.
 */
const FIXED = new Set([
  ...["v", "kind", "time", "service", "host", "pid", "instance", "scope", "trace_id", "span_id", "level", "message"],
  ...["name", "span_kind", "parent_span_id", "duration_ms", "status", "status_message", "links", "events"],
]);

/** Writes log records and spans to this thread's JSON Lines file in the folder of a run. */
export function logFolderHandler(folder: string, run: string): DestinationHandler {
  const name = `${hostname().replace(/[^\w.-]/g, "_")}-${process.pid}${isMainThread ? "" : `-${threadId}`}.jsonl`;
  const file = new LineFile(join(folder, run, name));
  return {
    ...file.lifecycle(),
    log: (record) => file.addLog(JSON.stringify(logLine(record))),
    span: (span) => file.addSpan(JSON.stringify(spanLine(span))),
  };
}

function logLine(record: ReadableLogRecord): Line {
  const line = commonKeys("log", record, record.hrTime, record.spanContext);
  line.level = levelOf(record);
  line.message = messageOf(record);
  line["otel.severity_number"] = record.severityNumber;
  line["otel.severity_text"] = record.severityText;
  line["otel.event.name"] = record.eventName;
  if (typeof record.body !== "string" && record.body !== undefined) line["otel.body"] = plainValue(record.body);
  return withAttributes(line, record.attributes);
}

function spanLine(span: ReadableSpan): Line {
  const line = commonKeys("span", span, span.startTime, span.spanContext());
  line.name = span.name;
  line.span_kind = SPAN_KINDS[span.kind];
  line.parent_span_id = span.parentSpanContext?.spanId;
  line.duration_ms = Math.round(span.duration[0] * 1e6 + span.duration[1] / 1e3) / 1e3;
  line.status = STATUSES[span.status.code];
  line.status_message = span.status.message;
  line.links = span.links.map(({ context, attributes }) =>
    withAttributes({ trace_id: context.traceId, span_id: context.spanId }, attributes),
  );
  line.events = span.events.map(({ name, time, attributes }) =>
    withAttributes({ time: isoTime(time), name }, attributes),
  );
  return withAttributes(line, span.attributes);
}

function commonKeys(kind: string, source: ReadableSpan | ReadableLogRecord, time: HrTime, span?: SpanContext): Line {
  const {
    "service.name": service,
    "host.name": host,
    "service.instance.id": instance,
    "process.pid": _pid,
    ...others
  } = source.resource.attributes;
  return {
    v: 1,
    kind,
    time: isoTime(time),
    service,
    host,
    pid: process.pid,
    instance,
    scope: source.instrumentationScope.name,
    trace_id: span?.traceId,
    span_id: span?.spanId,
    "otel.scope.version": source.instrumentationScope.version,
    "otel.resource": others,
  };
}

function withAttributes(line: Line, attributes: Record<string, unknown> = {}): Line {
  for (const [name, value] of Object.entries(attributes)) {
    let key = name.replaceAll(".", "_");
    // A field that is spelled like one of the library's flattened keys must not pass for it.
    if (name.startsWith("lyceum_")) key = `field_${key}`;
    while (FIXED.has(key) || key === "__proto__" || Object.hasOwn(line, key)) key = `field_${key}`;
    line[key] = value instanceof Uint8Array ? Buffer.from(value).toString("base64") : value;
  }
  return line;
}
