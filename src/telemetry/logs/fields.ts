// Turns any value into plain data of bounded size, for log attributes and captured arguments. It copes with circles,
// getters that throw and huge values.
import { types } from "node:util";
import { classNameOf, hasOwnName } from "../../wire/errors.js";

/** What a log attribute can hold. */
export type PlainValue = string | number | boolean | null | PlainValue[] | { [key: string]: PlainValue };

/** Bounds on a converted value. Whatever is cut leaves a mark that says how much. */
export interface ValueBounds {
  /** Characters of one string. */
  text: number;
  /** Entries of one array, object, map or set. */
  entries: number;
  depth: number;
  /** Roughly the characters of the whole value. */
  total: number;
  /** Whether the value under a key must be hidden. */
  hides?(key: string): boolean;
  /** Whether errors keep their stacks. */
  stacks?: boolean;
}

const FIELD_BOUNDS: ValueBounds = { text: 16_384, entries: 100, depth: 8, total: 32_768, stacks: true };
/** The SDK keeps 128 attributes and drops the rest, so some room is left for the library's own. */
const MAX_FIELDS = 110;
/** The most errors in one stack trace. */
const MAX_CHAIN = 16;

/** A bounded copy of any value in JSON's types. It never throws. */
export function plainValue(value: unknown, bounds: ValueBounds = FIELD_BOUNDS): PlainValue {
  if (typeof value === "string") return cut(value, bounds.text);
  if (typeof value === "boolean" || Number.isFinite(value)) return value as boolean | number;
  return new PlainValueConverter(bounds).value(value);
}

/** Log attributes for any fields. The first error among them also fills the `exception.*` keys. It never throws. */
export function toAttributes(fields: unknown, hides?: ValueBounds["hides"]): Record<string, PlainValue> {
  const bounds = hides ? { ...FIELD_BOUNDS, hides } : FIELD_BOUNDS;
  const attributes: Record<string, PlainValue> = {};
  if (fields === undefined || fields === null) return attributes;
  try {
    const record = asRecord(fields);
    const keys = Object.keys(record);
    for (const key of keys.length > MAX_FIELDS ? keys.slice(0, MAX_FIELDS) : keys) {
      const value = read(record, key);
      if (value === undefined) continue;
      const plain = plainValue(value, bounds);
      attributes[safeKey(key)] = plain;
      if (isError(value) && !("exception.type" in attributes))
        Object.assign(attributes, exceptionAttributes(value, hides));
    }
    if (keys.length > MAX_FIELDS) {
      const rest = keys.slice(MAX_FIELDS).map((key) => [key, read(record, key)]);
      attributes["lyceum.more_fields"] = plainValue(Object.fromEntries(rest), bounds);
    }
  } catch (error) {
    attributes.fields = unreadable(error);
  }
  return attributes;
}

/** Any value as the text of a message. It never throws. */
export function toText(value: unknown, bounds?: ValueBounds): string {
  const plain = plainValue(isError(value) ? read(value, "message") : value, bounds);
  return typeof plain === "string" ? plain : JSON.stringify(plain);
}

/** Plain JavaScript callers pass an error or a list where fields belong. */
function asRecord(fields: unknown): object {
  if (isError(fields)) return { error: fields };
  const isRecord = typeof fields === "object" && !(Symbol.iterator in (fields as object)) && !types.isDate(fields);
  return isRecord ? (fields as object) : { value: fields };
}

/**
 * The `exception.*` attributes of anything thrown. The stack trace goes on with the causes, and with the members of an
 * `AggregateError`. It never throws.
 */
export function exceptionAttributes(error: unknown, hides?: ValueBounds["hides"]): Record<string, string> {
  const bounds = { ...FIELD_BOUNDS, hides };
  const message = toText(error, bounds);
  if (!isError(error)) return { "exception.message": message };
  try {
    const chain = chainOf(error);
    // Each gets its share of the room, so that a long stack does not push out the root cause.
    const share = { ...bounds, text: Math.floor(bounds.text / chain.length) - 64 };
    const stacks = chain.map(([lead, each]) => lead + cut(toText(stackOf(each), share), share.text + 32));
    return {
      "exception.type": cut(classNameOf(error), 256),
      "exception.message": message,
      "exception.stacktrace": stacks.join("\n"),
    };
  } catch {
    return { "exception.type": "Error", "exception.message": message };
  }
}

/** An error and those behind it, each once, with the words that introduce it. */
function chainOf(error: Error): [lead: string, error: unknown][] {
  const chain: [string, unknown][] = [];
  const add = (lead: string, each: unknown) => {
    if (each === undefined || chain.length >= MAX_CHAIN || chain.some(([, seen]) => seen === each)) return;
    chain.push([lead, each]);
    if (!isError(each)) return;
    add("Caused by: ", read(each, "cause"));
    const members = read(each, "errors");
    if (Array.isArray(members)) for (const member of members.slice(0, MAX_CHAIN)) add("Contains: ", member);
  };
  add("", error);
  return chain;
}

/** V8 heads a stack with the error's `name`, which for many subclasses is only "Error". This has the class there. */
function stackOf(error: unknown): unknown {
  if (!isError(error)) return error;
  const stack = read(error, "stack");
  if (typeof stack !== "string" || stack === "") return `${classNameOf(error)}: ${toText(error)}`;
  return hasOwnName(error) || !stack.startsWith(error.name)
    ? stack
    : classNameOf(error) + stack.slice(error.name.length);
}

/** Converts one value. */
class PlainValueConverter {
  readonly #bounds: ValueBounds;
  /** The objects that contain the one being converted, outermost first. */
  readonly #ancestors: object[] = [];
  /** What remains of `bounds.total`. At zero or below, lists and records are cut short. */
  #charactersLeft: number;

  constructor(bounds: ValueBounds) {
    this.#bounds = bounds;
    this.#charactersLeft = bounds.total;
  }

  value(value: unknown): PlainValue {
    this.#charactersLeft -= 4;
    try {
      if (value === undefined || value === null) return null;
      if (typeof value === "boolean") return value;
      if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
      if (typeof value === "function") return this.#text(`[Function ${String(value.name) || "anonymous"}]`);
      return typeof value === "object" ? this.#nested(value) : this.#text(String(value));
    } catch (error) {
      return unreadable(error);
    }
  }

  #text(text: string): string {
    const kept = cut(text, Math.min(this.#bounds.text, Math.max(this.#charactersLeft, 32)));
    this.#charactersLeft -= kept.length;
    return kept;
  }

  #nested(value: object): PlainValue {
    if (this.#ancestors.includes(value)) return "[Circular]";
    if (this.#ancestors.length >= this.#bounds.depth) return "[Too deep]";
    this.#ancestors.push(value);
    try {
      return this.#object(value);
    } finally {
      this.#ancestors.pop();
    }
  }

  #object(value: object): PlainValue {
    if (Array.isArray(value)) return this.#list(value, value.length);
    if (types.isDate(value)) return Number.isNaN(value.getTime()) ? "Invalid Date" : value.toISOString();
    if (types.isRegExp(value) || types.isBoxedPrimitive(value)) return this.#text(String(value));
    if (types.isSet(value)) return this.#list(value, value.size);
    if (types.isMap(value)) return this.#map(value);
    if (types.isAnyArrayBuffer(value) || ArrayBuffer.isView(value)) return this.#text(describeBytes(value));
    if (types.isPromise(value)) return "[Promise]";
    if (isError(value)) {
      const keys = new Set(["name", "message", ...Object.keys(value), "cause", "errors"]);
      // The outermost stack is in `exception.stacktrace`, but only for the first error of a record.
      if (this.#bounds.stacks) keys.add("stack");
      return this.#record([...keys], (key) => read(value, key));
    }
    const toJSON = read(value, "toJSON");
    const json: unknown = typeof toJSON === "function" ? toJSON.call(value) : value;
    return json === value ? this.#record(Object.keys(value), (key) => read(value, key)) : this.value(json);
  }

  #map(map: Map<unknown, unknown>): PlainValue {
    const keys: string[] = [];
    for (const key of map.keys()) {
      if (typeof key !== "string") return this.#list(this.#pairs(map), map.size);
      if (keys.push(key) > this.#bounds.entries) break;
    }
    return this.#record(keys, (key) => map.get(key), map.size);
  }

  *#pairs(map: Map<unknown, unknown>): Iterable<unknown> {
    for (const [key, value] of map) yield [key, typeof key === "string" ? this.#redacted(key, value) : value];
  }

  #redacted(key: string, value: unknown): unknown {
    return this.#bounds.hides?.(key) ? "[Redacted]" : value;
  }

  #list(items: Iterable<unknown>, size: number): PlainValue[] {
    const list: PlainValue[] = [];
    for (const item of items) {
      if (list.length >= this.#bounds.entries || this.#charactersLeft <= 0)
        return [...list, `[${size - list.length} more]`];
      list.push(this.value(item));
    }
    return list;
  }

  #record(keys: string[], get: (key: string) => unknown, size = keys.length): PlainValue {
    const record: Record<string, PlainValue> = {};
    for (const [index, key] of keys.entries()) {
      if (index >= this.#bounds.entries || this.#charactersLeft <= 0)
        return { ...record, "…": `[${size - index} more]` };
      const value = get(key);
      if (value === undefined) continue;
      this.#charactersLeft -= key.length;
      record[safeKey(key)] = this.value(this.#redacted(key, value));
    }
    return record;
  }
}

function describeBytes(value: ArrayBufferLike | ArrayBufferView): string {
  return `[${value.constructor.name}, ${value.byteLength} bytes]`;
}

/** The SDK drops an attribute with an empty key, and any object that has a `constructor` of its own. */
function safeKey(key: string): string {
  return key === "" || key === "constructor" || key === "__proto__" ? `_${key}` : cut(key, 256);
}

function cut(text: string, length: number): string {
  if (text.length <= length) return text;
  const last = text.charCodeAt(length - 1);
  const end = last >= 0xd800 && last <= 0xdbff ? length - 1 : length;
  return `${text.slice(0, end)}… [${text.length - end} more characters]`;
}

function isError(value: unknown): value is Error {
  if (typeof value !== "object" || value === null) return false;
  try {
    return value instanceof Error || types.isNativeError(value);
  } catch {
    return false;
  }
}

function read(source: object, key: string): unknown {
  try {
    return (source as Record<string, unknown>)[key];
  } catch (error) {
    return unreadable(error);
  }
}

function unreadable(error: unknown): string {
  try {
    return `[Unreadable: ${cut(String(error instanceof Error ? error.message : error), 200)}]`;
  } catch {
    return "[Unreadable]";
  }
}
