// Converts one line of a file in a log folder, as `startTelemetry({ pool })` writes it, to OTLP.
import { BadData, count, type Fields, id, isFields, list, MAX_DEPTH, object, refuse, text } from "../otlp/fields.js";
import { type AnyValue, type KeyValue, KINDS, LEVELS, type RecordBatch, STATUSES } from "../otlp/shapes.js";

/** The keys of a line that are not attributes. */
const FIXED = new Set([
  ...["v", "kind", "time", "service", "host", "pid", "instance", "scope", "trace_id", "span_id", "level", "message"],
  ...["name", "span_kind", "parent_span_id", "duration_ms", "status", "status_message", "links", "events"],
]);

/** Further keys that are not attributes. No attribute's key has a dot, so a file of release 0.1 has none of them. */
const isAdded = (key: string) => key.startsWith("otel.");

const CONVENTIONAL =
  /^(rpc_(method|system_name)|error_type|exception_(type|message|stacktrace)|messaging_(system|message_id|operation_(name|type)|destination_(name|template)))$/;

/**
 * In a log folder, the dots in attribute names are written as underscores. They are put back only in the names that
 * Lyceum itself uses.
 */
function restore(key: string): string {
  if (key.startsWith("field_") && (FIXED.has(key.slice(6)) || key.startsWith("field_lyceum_"))) return key.slice(6);
  if (key === "rpc_method_original") return "rpc.method_original";
  if (CONVENTIONAL.test(key)) return key.replaceAll("_", ".");
  return key.replace(/^lyceum_(?!more_)([a-z]+)_/, "lyceum.$1.");
}

function toValue(value: unknown, depth: number): AnyValue {
  if (depth > MAX_DEPTH) throw new BadData(`a value is nested more than ${MAX_DEPTH} deep`);
  if (typeof value === "string") return { stringValue: value };
  if (typeof value === "boolean") return { boolValue: value };
  if (Number.isSafeInteger(value)) return { intValue: String(value) };
  if (typeof value === "number") return { doubleValue: Number.isFinite(value) ? value : String(value) };
  if (Array.isArray(value)) return { arrayValue: { values: value.map((item) => toValue(item, depth + 1)) } };
  if (!isFields(value)) return {};
  const values = Object.entries(value).map(([key, item]) => ({ key, value: toValue(item, depth + 1) }));
  return { kvlistValue: { values } };
}

function attributesOf(record: Fields): KeyValue[] | undefined {
  const pairs = Object.entries(record)
    .filter(([key]) => !FIXED.has(key) && !isAdded(key))
    .map(([key, value]) => ({ key: restore(key), value: toValue(value, 0) }));
  return pairs.length > 0 ? pairs : undefined;
}

/** A time in microseconds. One without a zone is refused: the files come from several machines. */
function timeOf(value: unknown): number {
  const [, day = "", clock, fraction = "", zone] =
    /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:?\d\d)$/.exec(
      typeof value === "string" ? value : "",
    ) ?? [];
  const micros = Date.parse(`${day}T${clock}${zone}`) * 1000 + Number(fraction.slice(0, 6).padEnd(6, "0"));
  // Date.parse accepts days that do not exist, such as the 30th of February.
  const real = micros > 0 && Number.isSafeInteger(micros) && new Date(day).toISOString().startsWith(day);
  return real ? micros : refuse("time", "an ISO time with a zone, such as 2026-01-05T09:00:00.000000Z", value);
}

function indexIn(names: readonly string[], value: unknown, field: string): number {
  const index = names.indexOf(value as string);
  return index < 0 ? refuse(field, `one of ${names.join(", ")}`, value) : index;
}

/** Reads one line, in format version 1. */
export function readLogFolderRecord(record: Fields): RecordBatch {
  if (record.v !== 1) refuse("the format version, v,", "1 for this version of Lyceum", record.v);
  indexIn(["log", "span"], record.kind, "kind");
  const described = {
    ...object(record["otel.resource"], "otel.resource"),
    "service.name": text(record.service, "service"),
    "host.name": text(record.host, "host"),
    "process.pid":
      record.pid == null || Number.isSafeInteger(record.pid) ? record.pid : refuse("pid", "a whole number", record.pid),
    "service.instance.id": text(record.instance, "instance"),
  };
  const attributes = Object.entries(described).flatMap(([key, value]) =>
    value == null ? [] : { key, value: toValue(value, 0) },
  );
  const scope = {
    name: text(record.scope, "scope"),
    version: text(record["otel.scope.version"], "otel.scope.version"),
  };
  const origin = { resource: { attributes }, scope };
  const time = timeOf(record.time);
  const [traceId, spanId] = [id(record.trace_id, "trace_id", 16), id(record.span_id, "span_id", 8)];

  if (record.kind === "log") {
    const ofLevel = indexIn(LEVELS, record.level, "level") * 4 + 1;
    const log = {
      timeUnixNano: `${time}000`,
      severityNumber: count(record["otel.severity_number"], "otel.severity_number") ?? ofLevel,
      severityText: text(record["otel.severity_text"], "otel.severity_text"),
      eventName: text(record["otel.event.name"], "otel.event.name"),
      body: toValue(record["otel.body"] ?? record.message, 0),
      attributes: attributesOf(record),
      traceId,
      spanId: traceId && spanId,
    };
    return { ...origin, signal: "logs", records: [log] };
  }

  const length = record.duration_ms;
  const end = typeof length === "number" && length >= 0 ? time + Math.round(length * 1000) : Number.NaN;
  if (!Number.isSafeInteger(end)) refuse("duration_ms", "a number of milliseconds", length);
  const code = indexIn(STATUSES, record.status ?? "unset", "status");
  const span = {
    traceId: traceId ?? refuse("trace_id", "set on a span", record.trace_id),
    spanId: spanId ?? refuse("span_id", "set on a span", record.span_id),
    parentSpanId: id(record.parent_span_id, "parent_span_id", 8),
    name: text(record.name, "name") ?? "",
    kind: indexIn(KINDS, record.span_kind ?? "internal", "span_kind") + 1,
    startTimeUnixNano: `${time}000`,
    endTimeUnixNano: `${end}000`,
    attributes: attributesOf(record),
    events: list(record.events, "events").map((item) => {
      const event = object(item, "an event");
      return {
        timeUnixNano: `${timeOf(event.time)}000`,
        name: text(event.name, "an event's name") ?? "",
        attributes: attributesOf(event),
      };
    }),
    links: list(record.links, "links").flatMap((item) => {
      const link = object(item, "a link");
      const [traceId, spanId] = [id(link.trace_id, "a link's trace_id", 16), id(link.span_id, "a link's span_id", 8)];
      return traceId && spanId ? [{ traceId, spanId }] : [];
    }),
    status: code ? { code, message: text(record.status_message, "status_message") } : undefined,
  };
  return { ...origin, signal: "traces", records: [span] };
}
