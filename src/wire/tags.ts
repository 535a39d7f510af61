// The CBOR tags and the references (to handles and tasks) that the value writer and the value reader share.

/** The CBOR tags that values use. All are in the IANA registry. */
export const Tag = {
  date: 1,
  bigint: 2,
  negativeBigint: 3,
  /** `[name, content]`, for what has no tag of its own. */
  named: 27,
  shared: 28,
  sharedRef: 29,
  set: 258,
  map: 259,
  regexp: 21066,
} as const;

/** Typed arrays by their little-endian tags (RFC 8746). A Uint8Array is a plain byte string. */
export const TYPED_ARRAYS = new Map<number, new (buffer: ArrayBuffer) => ArrayBufferView>([
  [68, Uint8ClampedArray],
  [69, Uint16Array],
  [70, Uint32Array],
  [71, BigUint64Array],
  [72, Int8Array],
  [77, Int16Array],
  [78, Int32Array],
  [79, BigInt64Array],
  [85, Float32Array],
  [86, Float64Array],
]);

/** The key under which a handle or a task gives the address that travels in its place. */
export const REFERENCE = Symbol.for("lyceum.reference");

/** The address of an agent, of the agents that match a query, or of a task. */
export type Reference = readonly [kind: "Handle" | "Group" | "Task", address: unknown];

/** Turns an address that arrived into an object on the receiver's connection. */
export type Binder = (reference: Reference) => unknown;
