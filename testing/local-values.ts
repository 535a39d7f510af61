// Encodes the values of local handles as a real call would, and gives the same handles and tasks back when decoding.
import type { Binder, Reference } from "../src/wire/tags.js";
import { decodeValue } from "../src/wire/value-reader.js";
import { encodeValue } from "../src/wire/value-writer.js";

/** The handles and tasks that have been encoded into a value, by address. */
const passed = new Map<string, WeakRef<object>>();

export const bind: Binder = (reference) => passed.get(JSON.stringify(reference))?.deref();

export function encode(value: unknown, what: string): Uint8Array {
  const note = (reference: Reference, object: object) => passed.set(JSON.stringify(reference), new WeakRef(object));
  return encodeValue(value, what, undefined, { onReference: note });
}

/** The value as it would arrive. */
export function copy(value: unknown, what: string): unknown {
  return decodeValue(encode(value, what), bind);
}
