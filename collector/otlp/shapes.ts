// OTLP's JSON encoding in one canonical form. All input is brought to it, and it is what the store writes.

/** OTLP's AnyValue. At most one field is set. */
export interface AnyValue {
  stringValue?: string;
  boolValue?: boolean;
  intValue?: string;
  doubleValue?: number | string;
  bytesValue?: string;
  arrayValue?: { values: AnyValue[] };
  kvlistValue?: { values: KeyValue[] };
}

/** One attribute. */
export interface KeyValue {
  key: string;
  value: AnyValue;
}

/** A span. Ids are lower-case hex, and times are decimal nanoseconds. */
export interface OtlpSpan {
  traceId: string;
  spanId: string;
  parentSpanId?: string;
  traceState?: string;
  flags?: number;
  name: string;
  kind: number;
  startTimeUnixNano: string;
  endTimeUnixNano: string;
  attributes?: KeyValue[];
  events?: { timeUnixNano: string; name: string; attributes?: KeyValue[] }[];
  links?: { traceId: string; spanId: string; attributes?: KeyValue[] }[];
  status?: { code: number; message?: string };
  droppedAttributesCount?: number;
  droppedEventsCount?: number;
  droppedLinksCount?: number;
}

/** A log record. */
export interface OtlpLog {
  timeUnixNano: string;
  /** Left out where it is the same as the time. */
  observedTimeUnixNano?: string;
  severityNumber?: number;
  severityText?: string;
  eventName?: string;
  body?: AnyValue;
  attributes?: KeyValue[];
  traceId?: string;
  spanId?: string;
  flags?: number;
  droppedAttributesCount?: number;
}

/** The process (resource) and the library (scope) that made some records. */
export interface ResourceAndScope {
  resource: { attributes?: KeyValue[] };
  scope: { name?: string; version?: string; attributes?: KeyValue[] };
}

/** Records of one signal from one resource and scope. */
export type RecordBatch = ResourceAndScope &
  ({ signal: "traces"; records: OtlpSpan[] } | { signal: "logs"; records: OtlpLog[] });

/** The signals that are stored. */
export type StoredSignal = RecordBatch["signal"];

/** The names of the three nested lists of a request. */
export const NESTING = {
  traces: ["resourceSpans", "scopeSpans", "spans"],
  logs: ["resourceLogs", "scopeLogs", "logRecords"],
} as const;

/** Span kinds, by their number less one. */
export const KINDS = ["internal", "server", "client", "producer", "consumer"] as const;

/** Status codes, by their number. */
export const STATUSES = ["unset", "ok", "error"] as const;

/** Log levels. Each covers four severity numbers, from 1. */
export const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal"] as const;

/** A batch as an export request. */
export function toRequest({ signal, resource, scope, records }: RecordBatch): object {
  const [resources, scopes, items] = NESTING[signal];
  return { [resources]: [{ resource, [scopes]: [{ scope, [items]: records }] }] };
}
