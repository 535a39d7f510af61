// Checks the single fields of untrusted input, and brings each to the canonical form of shapes.ts.
import type { AnyValue, KeyValue } from "./shapes.js";

/** How deep the arrays and maps in a value may nest. */
export const MAX_DEPTH = 32;

/** Input that breaks its format. The message says how. */
export class BadData extends Error {
  override name = "BadData";
}

/** An object whose fields have not been checked yet. */
export type Fields = Record<string, unknown>;

/** Refuses a field, showing a little of what it held. */
export function refuse(field: string, expected: string, value: unknown): never {
  let found = Array.isArray(value) ? "a list" : "an object";
  if (value instanceof Uint8Array) found = `${value.length} bytes`;
  else if (typeof value === "string") found = JSON.stringify(value.length > 40 ? `${value.slice(0, 40)}…` : value);
  else if (value === undefined) found = "missing";
  else if (value === null || typeof value !== "object") found = String(value);
  throw new BadData(`${field} must be ${expected}, but is ${found}`);
}

/** Whether a value is a JSON object. */
export function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** A message field. Here and below, null and absence both mean the default, as in protobuf's JSON mapping. */
export function object(value: unknown, field: string): Fields {
  return value == null ? {} : isFields(value) ? value : refuse(field, "an object", value);
}

/** A repeated field. */
export function list(value: unknown, field: string): unknown[] {
  return value == null ? [] : Array.isArray(value) ? value : refuse(field, "a list", value);
}

/** A string field, undefined when empty. */
export function text(value: unknown, field: string): string | undefined {
  return value == null ? undefined : typeof value === "string" ? value || undefined : refuse(field, "text", value);
}

/** A 32-bit field, undefined when zero. */
export function count(value: unknown, field: string): number | undefined {
  if (value == null) return undefined;
  const number = typeof value === "string" ? Number(value) : value;
  const fits = typeof number === "number" && Number.isInteger(number) && number >= 0 && number < 2 ** 32;
  return fits ? number || undefined : refuse(field, "a whole number", value);
}

/** An enum field. The spec asks for numbers, but generic protobuf printers write names. */
export function choice(value: unknown, field: string, names: readonly string[], first: number): number {
  if (typeof value !== "string" || /^\d+$/.test(value)) return count(value, field) ?? 0;
  const index = names.indexOf(value.slice(value.lastIndexOf("_") + 1).toLowerCase());
  return index < 0 ? 0 : index + first;
}

function digits(value: unknown, field: string, pattern: RegExp, expected: string): string {
  const written = typeof value === "number" && Number.isInteger(value) ? BigInt(value).toString() : value;
  return typeof written === "string" && pattern.test(written) ? written : refuse(field, expected, value);
}

/** A time, undefined when zero. */
export function nanos(value: unknown, field: string): string | undefined {
  const written = value == null ? "0" : digits(value, field, /^\d{1,20}$/, "nanoseconds since 1970");
  return Number(written) === 0 ? undefined : written;
}

/** A trace id (16 bytes) or span id (8) as lower-case hex, undefined when empty or all zeros. */
export function id(value: unknown, field: string, bytes: 8 | 16): string | undefined {
  if (value == null || value === "" || (value instanceof Uint8Array && value.length === 0)) return undefined;
  let hex = value instanceof Uint8Array ? Buffer.from(value).toString("hex") : value;
  // Generic protobuf printers write ids as base64, which at these lengths always ends in "=".
  if (typeof hex === "string" && hex.endsWith("=")) hex = Buffer.from(hex, "base64").toString("hex");
  if (typeof hex !== "string" || hex.length !== bytes * 2 || !/^[\da-f]+$/i.test(hex)) {
    refuse(field, `${bytes} bytes (${bytes * 2} hex digits)`, value);
  }
  return /^0+$/.test(hex) ? undefined : hex.toLowerCase();
}

function double(value: unknown): number | string {
  if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
  if (value === "NaN" || value === "Infinity" || value === "-Infinity") return value;
  const parsed = typeof value === "string" ? Number(value) : Number.NaN;
  return Number.isNaN(parsed) ? refuse("doubleValue", "a number", value) : double(parsed);
}

/** An AnyValue field. */
export function anyValue(input: unknown, depth = 0): AnyValue {
  if (depth > MAX_DEPTH) throw new BadData(`a value is nested more than ${MAX_DEPTH} deep`);
  const value = object(input, "a value");
  if (value.stringValue != null) return { stringValue: text(value.stringValue, "stringValue") ?? "" };
  if (value.intValue != null) {
    // JavaScript's SDK writes every whole number as an integer, however large.
    if (typeof value.intValue === "number" && Math.abs(value.intValue) >= 2 ** 63) {
      return { doubleValue: double(value.intValue) };
    }
    return { intValue: digits(value.intValue, "intValue", /^-?\d{1,19}$/, "a whole number") };
  }
  if (value.doubleValue != null) return { doubleValue: double(value.doubleValue) };
  if (typeof value.boolValue === "boolean") return { boolValue: value.boolValue };
  if (value.boolValue != null) refuse("boolValue", "true or false", value.boolValue);
  if (value.bytesValue instanceof Uint8Array) return { bytesValue: Buffer.from(value.bytesValue).toString("base64") };
  if (value.bytesValue != null) return { bytesValue: text(value.bytesValue, "bytesValue") ?? "" };
  if (value.arrayValue != null) {
    const values = list(object(value.arrayValue, "arrayValue").values, "values");
    return { arrayValue: { values: values.map((item) => anyValue(item, depth + 1)) } };
  }
  if (value.kvlistValue == null) return {};
  return { kvlistValue: { values: keyValues(object(value.kvlistValue, "kvlistValue").values, depth + 1) ?? [] } };
}

/** A list of attributes, undefined when empty. */
export function keyValues(input: unknown, depth = 0): KeyValue[] | undefined {
  const pairs = list(input, "attributes").map((item) => {
    const pair = object(item, "an attribute");
    return { key: text(pair.key, "an attribute's key") ?? "", value: anyValue(pair.value, depth) };
  });
  return pairs.length > 0 ? pairs : undefined;
}
