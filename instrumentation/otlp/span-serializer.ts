// Encodes spans as an OTLP request in protobuf. It decodes the same as what the SDK's serializer writes, but is made in
// one pass instead of two, and a repeated attribute is encoded only once. The field numbers are those of
// opentelemetry/proto/trace/v1/trace.proto and common/v1/common.proto.
import type { Link } from "@opentelemetry/api";
import type { ReadableSpan, TimedEvent } from "@opentelemetry/sdk-trace";
import { ProtobufWriter } from "./protobuf-writer.js";

type Scope = ReadableSpan["instrumentationScope"];

/** A little more than a call's span takes. */
const BYTES_PER_SPAN = 320;
/** The length of a span nearly always takes two bytes, and that of a full batch three. */
const SPAN_ROOM = 2;
const GROUP_ROOM = 3;
/** An attribute with more values than this in one request is taken for an id, whose values don't repeat. */
const MAX_KEPT_VALUES = 32;
const MAX_KEPT_LENGTH = 128;
const KNOWS_IF_REMOTE = 0x100;
const IS_REMOTE = 0x200;

/** The body of an `ExportTraceServiceRequest`. */
export function serializeSpans(spans: ReadableSpan[]): Uint8Array {
  const writer = new ProtobufWriter(1024 + spans.length * BYTES_PER_SPAN);
  const attributes = new SpanAttributeWriter(writer);
  for (const [resource, ofResource] of groupBy(spans, (span) => span.resource)) {
    const resourceSpans = writer.open(1, GROUP_ROOM);
    const described = writer.open(1);
    writeAttributes(writer, 1, resource.attributes);
    writer.close(described);
    for (const [scope, ofScope] of groupBy(ofResource, (span) => span.instrumentationScope)) {
      const scopeSpans = writer.open(2, GROUP_ROOM);
      writeScope(writer, scope);
      for (const span of ofScope) writeSpan(writer, attributes, span);
      if (scope.schemaUrl) writer.string(3, scope.schemaUrl);
      writer.close(scopeSpans, GROUP_ROOM);
    }
    if (resource.schemaUrl) writer.string(3, resource.schemaUrl);
    writer.close(resourceSpans, GROUP_ROOM);
  }
  return writer.written();
}

function groupBy<Key>(spans: ReadableSpan[], keyOf: (span: ReadableSpan) => Key): Map<Key, ReadableSpan[]> {
  const groups = new Map<Key, ReadableSpan[]>();
  for (const span of spans) {
    const group = groups.get(keyOf(span));
    if (group) group.push(span);
    else groups.set(keyOf(span), [span]);
  }
  return groups;
}

function writeScope(writer: ProtobufWriter, scope: Scope & { attributes?: object; droppedAttributesCount?: number }) {
  const start = writer.open(1);
  writer.string(1, scope.name ?? "");
  if (scope.version) writer.string(2, scope.version);
  writeAttributes(writer, 3, scope.attributes);
  if (scope.droppedAttributesCount) writer.integer(4, scope.droppedAttributesCount);
  writer.close(start);
}

function writeSpan(writer: ProtobufWriter, attributes: SpanAttributeWriter, span: ReadableSpan): void {
  const { traceId, spanId, traceState, traceFlags } = span.spanContext();
  const { parentSpanContext: parent, startTime, endTime, status } = span;
  const start = writer.open(2, SPAN_ROOM);
  writer.hex(1, traceId);
  writer.hex(2, spanId);
  if (traceState) writer.string(3, traceState.serialize());
  if (parent?.spanId) writer.hex(4, parent.spanId);
  writer.string(5, String(span.name));
  // OTLP keeps 0 for an unknown kind, and the API has none.
  writer.integer(6, span.kind + 1);
  writer.nanoseconds(7, startTime[0], startTime[1]);
  writer.nanoseconds(8, endTime[0], endTime[1]);
  attributes.write(span.attributes);
  if (span.droppedAttributesCount) writer.integer(10, span.droppedAttributesCount);
  for (const event of span.events) writeEvent(writer, event);
  if (span.droppedEventsCount) writer.integer(12, span.droppedEventsCount);
  for (const link of span.links) writeLink(writer, link);
  if (span.droppedLinksCount) writer.integer(14, span.droppedLinksCount);
  const statusStart = writer.open(15);
  if (status.message) writer.string(2, status.message);
  if (status.code) writer.integer(3, status.code);
  writer.close(statusStart);
  writer.fixed32(16, flagsOf(traceFlags, parent?.isRemote));
  writer.close(start, SPAN_ROOM);
}

function writeEvent(writer: ProtobufWriter, event: TimedEvent): void {
  const start = writer.open(11);
  writer.nanoseconds(1, event.time[0], event.time[1]);
  writer.string(2, String(event.name));
  writeAttributes(writer, 3, event.attributes);
  if (event.droppedAttributesCount) writer.integer(4, event.droppedAttributesCount);
  writer.close(start);
}

function writeLink(writer: ProtobufWriter, { context, attributes, droppedAttributesCount }: Link): void {
  const start = writer.open(13);
  writer.hex(1, context.traceId);
  writer.hex(2, context.spanId);
  if (context.traceState) writer.string(3, context.traceState.serialize());
  writeAttributes(writer, 4, attributes);
  if (droppedAttributesCount) writer.integer(5, droppedAttributesCount);
  writer.fixed32(6, flagsOf(context.traceFlags, context.isRemote));
  writer.close(start);
}

function flagsOf(traceFlags: number, isRemote: boolean | undefined): number {
  return (traceFlags & 0xff) | KNOWS_IF_REMOTE | (isRemote ? IS_REMOTE : 0);
}

/** Writes the attributes of one request's spans. It keeps the bytes of short texts, to copy them when they repeat. */
class SpanAttributeWriter {
  /** By key and then by value. `null` for a key that has had too many values. */
  readonly #kept = new Map<string, Map<string, Uint8Array> | null>();

  constructor(private readonly writer: ProtobufWriter) {}

  write(attributes: Record<string, unknown>): void {
    for (const key of Object.keys(attributes)) {
      const value = attributes[key];
      if (typeof value === "string" && value.length <= MAX_KEPT_LENGTH) this.#writeText(key, value);
      else writeKeyValue(this.writer, 9, key, value);
    }
  }

  #writeText(key: string, value: string): void {
    const { writer } = this;
    const values = this.#kept.get(key);
    const bytes = values?.get(value);
    if (bytes) return writer.raw(bytes);
    const start = writer.length;
    writeKeyValue(writer, 9, key, value);
    if (values === null) return;
    const full = values?.size === MAX_KEPT_VALUES;
    this.#kept.set(key, full ? null : (values ?? new Map()).set(value, Buffer.from(writer.written(start))));
  }
}

function writeAttributes(writer: ProtobufWriter, field: number, attributes: object | undefined): void {
  for (const [key, value] of Object.entries(attributes ?? {})) writeKeyValue(writer, field, key, value);
}

function writeKeyValue(writer: ProtobufWriter, field: number, key: string, value: unknown): void {
  const start = writer.open(field);
  writer.string(1, key);
  writeAnyValue(writer, 2, value);
  writer.close(start);
}

/** A value of any other type, such as a null in a list, is written as an empty one. */
function writeAnyValue(writer: ProtobufWriter, field: number, value: unknown): void {
  const start = writer.open(field);
  if (typeof value === "string") writer.string(1, value);
  else if (typeof value === "boolean") writer.integer(2, Number(value));
  else if (typeof value === "number") {
    if (Number.isInteger(value) && value >= -(2 ** 63) && value < 2 ** 63) writer.integer(3, value);
    else writer.double(4, value);
  } else if (value instanceof Uint8Array) writer.bytes(7, value);
  else if (Array.isArray(value)) {
    const list = writer.open(5);
    for (const item of value) writeAnyValue(writer, 1, item);
    writer.close(list);
  } else if (typeof value === "object" && value !== null) {
    const map = writer.open(6);
    writeAttributes(writer, 1, value);
    writer.close(map);
  }
  writer.close(start);
}
