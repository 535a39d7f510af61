// Copies the value that `state()` is given. It may be a constant that every agent of the class is given too.
import { types } from "node:util";
import { REFERENCE } from "../wire/tags.js";
import { classOf, hasPrivateMembers } from "./state-classes.js";

/**
 * A deep copy in which instances keep their classes, so that their methods work. Handles and tasks are addresses, and
 * stay as they are. So does whatever can't be copied: the launch then refuses it, with its path.
 */
export function copyInitialValue<T>(value: T, copies = new Map<unknown, unknown>()): T {
  if (typeof value !== "object" || value === null || (value as { [REFERENCE]?: unknown })[REFERENCE]) return value;
  if (copies.has(value)) return copies.get(value) as T;
  const Class = classOf(value);
  const copy = Class && hasPrivateMembers(Class) ? undefined : shallowCopy(value);
  if (!copy) return value;
  copies.set(value, copy);
  if (ArrayBuffer.isView(value) || types.isBoxedPrimitive(value)) return copy as T;
  const inner = (part: unknown) => copyInitialValue(part, copies);
  if (types.isMap(value)) for (const [key, item] of value) (copy as Map<unknown, unknown>).set(inner(key), inner(item));
  if (types.isSet(value)) for (const item of value) (copy as Set<unknown>).add(inner(item));
  // Defined one by one, so that the copy of a frozen constant can be changed, and no setter runs.
  for (const [key, item] of Object.entries(value)) {
    Object.defineProperty(copy, key, { value: inner(item), enumerable: true, writable: true, configurable: true });
  }
  return Object.setPrototypeOf(copy, Object.getPrototypeOf(value));
}

/** An object of the same kind, without the other objects that this one holds. */
function shallowCopy(value: object): object | undefined {
  if (Array.isArray(value)) return new Array(value.length);
  if (types.isMap(value)) return new Map();
  if (types.isSet(value)) return new Set();
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Object.prototype.toString.call(value) === "[object Object]") return {};
  const isData = [types.isDate, types.isRegExp, types.isArrayBuffer, ArrayBuffer.isView, types.isNativeError];
  if (isData.some((is) => is(value))) return structuredClone(value);
  return Object.keys(value).length > 0 ? {} : undefined;
}
