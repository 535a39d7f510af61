// Values as JSON, for those who do not speak CBOR: the command line, webhooks and plain NATS clients.
import { LyceumError, messageOf } from "./errors.js";
import { REFERENCE, type Reference } from "./tags.js";
import { malformed } from "./value-reader.js";

const JSON_KEYS = { Handle: "$handle", Group: "$group", Task: "$task" } as const;
const text = new TextDecoder("utf-8", { fatal: true });

/** An address that is bound to no connection. It encodes as the handle or task that it stands for. */
export class Unbound {
  readonly [REFERENCE]: Reference;

  constructor(reference: Reference) {
    this[REFERENCE] = reference;
  }
}

/** A value as JSON. What JSON has no form for gets the nearest one; a handle is `{"$handle": id}`. */
export function toJson(value: unknown, indent?: number): string {
  try {
    return JSON.stringify(value ?? null, nearest, indent);
  } catch (error) {
    const [reason] = messageOf(error).split("\n");
    throw new LyceumError("UNSERIALIZABLE", `The value has no JSON form (${reason}). Call through a handle instead.`);
  }
}

function nearest(_key: string, value: unknown): unknown {
  if (typeof value === "bigint") return value.toString();
  if (typeof value !== "object" || value === null) return value;
  const reference = (value as { [REFERENCE]?: Reference })[REFERENCE];
  if (reference) return { [JSON_KEYS[reference[0]]]: reference[1] };
  if (value instanceof Map || value instanceof Set) return [...value];
  if (value instanceof RegExp) return String(value);
  if (value instanceof Error) return { ...value, name: value.name, message: value.message, cause: value.cause };
  if (value instanceof ArrayBuffer) return Buffer.from(value).toString("base64");
  if (value instanceof Uint8Array || value instanceof DataView) {
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("base64");
  }
  return ArrayBuffer.isView(value) ? [...(value as Float64Array)] : value;
}

/** Parses JSON, reading `{"$handle": id}` and `{"$task": id}` as addresses. */
export function fromJson(json: string): unknown {
  return JSON.parse(json, (_key, value) => {
    if (typeof value !== "object" || value === null || Object.keys(value).length !== 1) return value;
    if (typeof value.$handle === "string") return new Unbound(["Handle", value.$handle]);
    return typeof value.$task === "string" ? new Unbound(["Task", value.$task]) : value;
  });
}

/** Reads a message whose body must be a JSON object. */
export function readJsonObject(bytes: Uint8Array, parse: (json: string) => unknown = JSON.parse) {
  let value: unknown;
  try {
    value = parse(text.decode(bytes));
  } catch (error) {
    throw malformed(`its body is not JSON (${error instanceof RangeError ? "it is nested too deeply" : "bad syntax"})`);
  }
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    throw malformed('its body is not an object such as {"action":"add","args":[2]}');
  }
  return value as Record<string, unknown>;
}
