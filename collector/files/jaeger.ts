// Converts what Jaeger gives out to OTLP JSON. Its v3 API wraps OTLP. The "Download JSON" button of its UI, and the API
// behind that, use a format of Jaeger's own.
import { BadData, type Fields, isFields, list, object, refuse, text } from "../otlp/fields.js";

/** The tags in which Jaeger keeps what OTLP has fields for. */
const FIELD_TAGS =
  /^(span\.kind|error|otel\.(status_code|status_description|(scope|library)\.(name|version))|w3c\.tracestate|internal\.span\.format)$/;

/** An answer or a download of Jaeger's as an OTLP export request. Undefined if the value is neither. */
export function fromJaeger(value: Fields): Fields | undefined {
  if (isFields(value.result) && "resourceSpans" in value.result) return value.result;
  const failure = "data" in value && Array.isArray(value.errors) ? value.errors[0] : value.error;
  if (isFields(failure) && ("msg" in failure || "httpCode" in failure) && list(value.data, "data").length === 0) {
    throw new BadData(`it holds no trace, but Jaeger's answer ${JSON.stringify(failure.msg ?? failure.message)}`);
  }
  const traces = Array.isArray(value.data) ? value.data : [value];
  if (!traces.every((trace) => isFields(trace) && "traceID" in trace && "spans" in trace)) return undefined;
  return { resourceSpans: traces.flatMap(resourceSpansOf) };
}

/** One entry for each process and scope of a trace. */
function resourceSpansOf(trace: Fields): Fields[] {
  const processes = object(trace.processes, "processes");
  const groups = new Map<string, { resource: Fields; scopeSpans: [{ scope: Fields; spans: Fields[] }] }>();
  for (const item of list(trace.spans, "spans")) {
    const span = object(item, "a span");
    const tags = tagsOf(span.tags);
    const tag = (key: string) => tags.find((each) => each.key === key)?.value;
    const scope = {
      name: tag("otel.scope.name") ?? tag("otel.library.name"),
      version: tag("otel.scope.version") ?? tag("otel.library.version"),
    };
    const processId = text(span.processID, "processID");
    const key = JSON.stringify([span.process ?? processId, scope]);
    let group = groups.get(key);
    if (!group) {
      const process = object(span.process ?? processes[processId ?? ""], "a process");
      const described = [{ key: "service.name", value: process.serviceName }, ...tagsOf(process.tags)];
      group = { resource: { attributes: described.map(toAttribute) }, scopeSpans: [{ scope, spans: [] }] };
      groups.set(key, group);
    }
    const failed = String(tag("error")) === "true" || tag("otel.status_code") === "ERROR";
    group.scopeSpans[0].spans.push({
      ...idsOf(span),
      name: span.operationName,
      kind: tag("span.kind"),
      traceState: tag("w3c.tracestate"),
      startTimeUnixNano: nanosOf(span.startTime, "startTime"),
      endTimeUnixNano: nanosOf(Number(span.startTime) + Number(span.duration ?? 0), "startTime plus duration"),
      status: { code: failed ? 2 : Number(tag("otel.status_code") === "OK"), message: tag("otel.status_description") },
      attributes: tags.filter((each) => !FIELD_TAGS.test(String(each.key))).map(toAttribute),
      events: list(span.logs, "logs").map(toEvent),
    });
  }
  return [...groups.values()];
}

/**
 * Jaeger keeps the parent and the links in one list of references. The parent of a span that also links to it, as one
 * that processes a message does, is not marked as such. It is then the first reference within the same trace.
 */
function idsOf(span: Fields): Fields {
  const references = list(span.references, "references").map((item) => object(item, "a reference"));
  const inTrace = references.filter(({ traceID }) => traceID === span.traceID);
  const parent = inTrace.find(({ refType }) => refType === "CHILD_OF") ?? inTrace[0];
  const ids = ({ traceID, spanID }: Fields) => ({ traceId: padded(traceID, 32), spanId: padded(spanID, 16) });
  return {
    ...ids(span),
    parentSpanId: padded(parent?.spanID ?? span.parentSpanID, 16),
    links: references.filter((reference) => reference !== parent).map(ids),
  };
}

/** Jaeger may leave out the zeros that an id begins with. */
function padded(id: unknown, digits: number): unknown {
  return typeof id === "string" ? id.padStart(digits, "0") : id;
}

function nanosOf(micros: unknown, field: string): string {
  return Number.isSafeInteger(micros) ? `${micros}000` : refuse(field, "microseconds since 1970", micros);
}

function tagsOf(tags: unknown): Fields[] {
  return list(tags, "tags").map((tag) => object(tag, "a tag"));
}

function toAttribute({ key, type, value }: Fields): Fields {
  if (type === "int64") return { key, value: { intValue: value } };
  if (type === "binary") return { key, value: { bytesValue: value } };
  if (type === "float64" || typeof value === "number") return { key, value: { doubleValue: value } };
  return { key, value: typeof value === "boolean" ? { boolValue: value } : { stringValue: value } };
}

function toEvent(item: unknown): Fields {
  const log = object(item, "a log");
  const fields = tagsOf(log.fields);
  const name = fields.find(({ key, value }) => key === "event" && typeof value === "string");
  return {
    timeUnixNano: nanosOf(log.timestamp, "a log's timestamp"),
    name: name?.value,
    attributes: fields.filter((field) => field !== name).map(toAttribute),
  };
}
