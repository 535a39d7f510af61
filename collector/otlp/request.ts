// Checks an OTLP export request, and splits it into batches of spans or log records.
import {
  anyValue,
  BadData,
  choice,
  count,
  id,
  isFields,
  keyValues,
  list,
  nanos,
  object,
  refuse,
  text,
} from "./fields.js";
import {
  KINDS,
  LEVELS,
  NESTING,
  type OtlpLog,
  type OtlpSpan,
  type RecordBatch,
  STATUSES,
  type StoredSignal,
} from "./shapes.js";

/** What an export request held. */
export interface RequestContents {
  batches: RecordBatch[];
  /** How many records were left out, and why the first was. */
  rejected: number;
  reason?: string;
}

/**
 * A request names a resource once, but the store repeats it on every line. So its size times its number of records is
 * bounded.
 */
const MAX_REPEATED_BYTES = 512 * 2 ** 20;

const SEVERITIES = LEVELS.flatMap((level) => [level, `${level}2`, `${level}3`, `${level}4`]);

function some<T>(items: T[]): T[] | undefined {
  return items.length > 0 ? items : undefined;
}

function readSpan(input: unknown): OtlpSpan {
  const span = object(input, "a span");
  const start = nanos(span.startTimeUnixNano, "startTimeUnixNano") ?? refuse("startTimeUnixNano", "set", undefined);
  const status = object(span.status, "status");
  const code = choice(status.code, "status.code", STATUSES, 0);
  return {
    traceId: id(span.traceId, "traceId", 16) ?? refuse("traceId", "set and not all zeros", span.traceId),
    spanId: id(span.spanId, "spanId", 8) ?? refuse("spanId", "set and not all zeros", span.spanId),
    parentSpanId: id(span.parentSpanId, "parentSpanId", 8),
    traceState: text(span.traceState, "traceState"),
    flags: count(span.flags, "flags"),
    name: text(span.name, "name") ?? "",
    kind: choice(span.kind, "kind", KINDS, 1),
    startTimeUnixNano: start,
    endTimeUnixNano: nanos(span.endTimeUnixNano, "endTimeUnixNano") ?? start,
    attributes: keyValues(span.attributes),
    events: some(
      list(span.events, "events").map((item) => {
        const event = object(item, "an event");
        return {
          timeUnixNano: nanos(event.timeUnixNano, "an event's time") ?? start,
          name: text(event.name, "an event's name") ?? "",
          attributes: keyValues(event.attributes),
        };
      }),
    ),
    links: some(
      list(span.links, "links").flatMap((item) => {
        const link = object(item, "a link");
        const traceId = id(link.traceId, "a link's traceId", 16);
        const spanId = id(link.spanId, "a link's spanId", 8);
        return traceId && spanId ? [{ traceId, spanId, attributes: keyValues(link.attributes) }] : [];
      }),
    ),
    status: code ? { code, message: text(status.message, "status.message") } : undefined,
    droppedAttributesCount: count(span.droppedAttributesCount, "droppedAttributesCount"),
    droppedEventsCount: count(span.droppedEventsCount, "droppedEventsCount"),
    droppedLinksCount: count(span.droppedLinksCount, "droppedLinksCount"),
  };
}

/** OTLP says that a log record with an invalid id is not part of a trace, rather than invalid itself. */
function optionalId(value: unknown, bytes: 8 | 16): string | undefined {
  try {
    return id(value, "id", bytes);
  } catch {
    return undefined;
  }
}

function readLog(input: unknown): OtlpLog {
  const log = object(input, "a log record");
  const traceId = optionalId(log.traceId, 16);
  const observed = nanos(log.observedTimeUnixNano, "observedTimeUnixNano");
  const time = nanos(log.timeUnixNano, "timeUnixNano") ?? observed ?? `${Date.now()}000000`;
  return {
    timeUnixNano: time,
    observedTimeUnixNano: observed === time ? undefined : observed,
    severityNumber: choice(log.severityNumber, "severityNumber", SEVERITIES, 1) || undefined,
    severityText: text(log.severityText, "severityText"),
    eventName: text(log.eventName, "eventName"),
    body: log.body == null ? undefined : anyValue(log.body),
    attributes: keyValues(log.attributes),
    traceId,
    spanId: traceId && optionalId(log.spanId, 8),
    flags: count(log.flags, "flags"),
    droppedAttributesCount: count(log.droppedAttributesCount, "droppedAttributesCount"),
  };
}

/**
 * Checks an export request, parsed from JSON or decoded from protobuf. A bad record is left out and counted; a fault
 * in the structure around the records throws `BadData`. Unknown fields are ignored, as OTLP requires.
 */
export function readRequest(request: unknown, signal: StoredSignal): RequestContents {
  if (!isFields(request)) refuse("the request", "an object", request);
  const [resources, scopes, items] = NESTING[signal];
  const contents: RequestContents = { batches: [], rejected: 0 };
  let repeated = 0;

  function readAll<T>(inputs: unknown[], read: (input: unknown) => T): T[] {
    const records: T[] = [];
    for (const input of inputs) {
      try {
        records.push(read(input));
      } catch (error) {
        if (!(error instanceof BadData)) throw error;
        contents.reason ??= error.message;
        // Two bytes can make an invalid record, and refusing one costs far more. So only so many are tolerated.
        if (++contents.rejected > 10_000) throw new BadData(`over 10,000 records are invalid: ${contents.reason}`);
      }
    }
    return records;
  }

  for (const entry of list(request[resources], resources)) {
    const outer = object(entry, `an item of ${resources}`);
    const resource = { attributes: keyValues(object(outer.resource, "resource").attributes) };
    const resourceSize = JSON.stringify(resource).length;
    for (const scoped of list(outer[scopes], scopes)) {
      const inner = object(scoped, `an item of ${scopes}`);
      const { name, version, attributes } = object(inner.scope, "scope");
      const scope = {
        name: text(name, "scope.name"),
        version: text(version, "scope.version"),
        attributes: keyValues(attributes),
      };
      const inputs = list(inner[items], items);
      repeated += (resourceSize + JSON.stringify(scope).length) * inputs.length;
      if (repeated > MAX_REPEATED_BYTES) {
        throw new BadData("the resource and scope are too large for so many records; export smaller batches");
      }
      const batch: RecordBatch =
        signal === "traces"
          ? { signal, resource, scope, records: readAll(inputs, readSpan) }
          : { signal, resource, scope, records: readAll(inputs, readLog) };
      if (batch.records.length > 0) contents.batches.push(batch);
    }
  }
  return contents;
}
