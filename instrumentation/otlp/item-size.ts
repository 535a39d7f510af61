// Estimates how many bytes an item takes in a request, so that batches and queues can be bounded before anything is
// encoded. The overheads are near those of JSON, the larger encoding.
import type { ReadableLogRecord } from "@opentelemetry/sdk-logs";
import type { ResourceMetrics } from "@opentelemetry/sdk-metrics";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";

/** Ids, times and the like, of a span, a record, an event, a link or a data point. */
const ITEM_OVERHEAD = 300;
const VALUE_OVERHEAD = 36;
/** Shorter text is counted as ASCII, which saves a call into Node. */
const MEASURED_LENGTH = 64;
const MAX_DEPTH = 32;

export function spanSize(span: ReadableSpan): number {
  let size = ITEM_OVERHEAD + sizeOf(span.name) + sizeOf(span.status.message) + fieldsSize(span.attributes);
  for (const event of span.events) size += ITEM_OVERHEAD + sizeOf(event.name) + fieldsSize(event.attributes);
  for (const link of span.links) size += ITEM_OVERHEAD + fieldsSize(link.attributes);
  return size;
}

export function recordSize(record: ReadableLogRecord): number {
  return ITEM_OVERHEAD + sizeOf(record.body) + fieldsSize(record.attributes);
}

export function metricsSize({ scopeMetrics }: ResourceMetrics): number {
  let size = 0;
  for (const { dataPoints } of scopeMetrics.flatMap((scope) => scope.metrics)) {
    for (const { attributes } of dataPoints) size += ITEM_OVERHEAD + fieldsSize(attributes);
  }
  return size;
}

function sizeOf(value: unknown, depth = 0): number {
  if (typeof value === "string") return value.length < MEASURED_LENGTH ? value.length : Buffer.byteLength(value);
  if (typeof value !== "object" || value === null || depth > MAX_DEPTH) return 8;
  // JSON has bytes in base64.
  return value instanceof Uint8Array ? Math.ceil((value.length * 4) / 3) : fieldsSize(value, depth + 1);
}

function fieldsSize(fields: object | undefined, depth = 0): number {
  let size = 0;
  for (const key in fields) size += VALUE_OVERHEAD + key.length + sizeOf(fields[key as never], depth);
  return size;
}
