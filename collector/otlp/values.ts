// Reads plain values out of OTLP's records: attributes, times, processes, levels and messages.
import type { TraceLog, TraceProcess, Value } from "../model.js";
import { type AnyValue, type KeyValue, LEVELS, type OtlpLog, type ResourceAndScope } from "./shapes.js";

/** An AnyValue as plain data. */
export function plain(value: AnyValue): Value {
  if (value.intValue !== undefined) {
    const number = Number(value.intValue);
    return Number.isSafeInteger(number) ? number : value.intValue;
  }
  if (value.arrayValue) return value.arrayValue.values.map(plain);
  if (value.kvlistValue) return plainAttributes(value.kvlistValue.values);
  return value.stringValue ?? value.doubleValue ?? value.boolValue ?? value.bytesValue ?? null;
}

/** Attributes as an object. `fromEntries` keeps a key named `__proto__` as data. */
export function plainAttributes(pairs: KeyValue[] = []): Record<string, Value> {
  return Object.fromEntries(pairs.map(({ key, value }) => [key, plain(value)]));
}

/** One attribute as text, if it is text or a whole number. */
export function attribute(pairs: KeyValue[] | undefined, key: string): string | undefined {
  const value = pairs?.find((pair) => pair.key === key)?.value;
  return value?.stringValue ?? value?.intValue;
}

/** Decimal nanoseconds as microseconds, which a number holds exactly until the year 2255. */
export function micros(nanos: string): number {
  return Number(nanos.slice(0, -3));
}

/** The process that a resource describes. */
export function processOf({ attributes }: ResourceAndScope["resource"]): TraceProcess {
  const service = attribute(attributes, "service.name") || "unknown";
  return {
    label: service,
    service,
    host: attribute(attributes, "host.name"),
    pid: Number(attribute(attributes, "process.pid")) || undefined,
    instance: attribute(attributes, "service.instance.id"),
    skew: 0,
  };
}

const PROCESS_KEYS = ["service.name", "host.name", "process.pid", "service.instance.id"];

/** The attributes of a resource that `processOf` does not read, if it has any. */
export function otherAttributes({ attributes = [] }: ResourceAndScope["resource"]): Record<string, Value> | undefined {
  const others = attributes.filter(({ key }) => !PROCESS_KEYS.includes(key));
  return others.length > 0 ? plainAttributes(others) : undefined;
}

/** What tells one process from another. */
export function processKey({ service, host, pid, instance }: TraceProcess): string {
  return JSON.stringify([service, host, pid, instance]);
}

/** The level of a log record, from its number or else its text. */
export function levelOf({ severityNumber = 0, severityText = "" }: OtlpLog): TraceLog["level"] {
  const named = severityText.toLowerCase().replace("critical", "fatal");
  return LEVELS[Math.ceil(severityNumber / 4) - 1] ?? LEVELS.find((level) => named.startsWith(level)) ?? "info";
}

/** The body of a log record as text. */
export function messageOf({ body, eventName }: OtlpLog): string {
  const value = body ? plain(body) : null;
  return value === null ? (eventName ?? "") : typeof value === "string" ? value : JSON.stringify(value);
}
