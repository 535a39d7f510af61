// Decodes the values that value-writer.ts encodes. The bytes come from other processes, so nothing in them is trusted.
import { type Token, Tokenizer, Type } from "cborg";
import { LyceumError, messageOf } from "./errors.js";
import { MAX_DEPTH } from "./size-bounds.js";
import { type Binder, Tag, TYPED_ARRAYS } from "./tags.js";

const OPTIONS = { allowIndefinite: false, allowUndefined: true, allowBigInt: true };
const ERROR_TYPES = new Map<unknown, ErrorConstructor>(
  [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError].map((type) => [type.name, type]),
);

/** Builds values from CBOR tokens. It allocates only for what it has read, whatever length the data claims. */
export class Reader {
  readonly #bytes: Uint8Array;
  readonly #tokens: Tokenizer;
  readonly #bind: Binder | undefined;
  /** The objects that occur more than once in the current value, in the order of their first appearance. */
  #shared: unknown[] | undefined;

  constructor(bytes: Uint8Array, bind?: Binder) {
    // A Buffer's slice() is a view, so byte strings would share memory with the whole message.
    this.#bytes =
      bytes.constructor === Uint8Array ? bytes : new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
    this.#tokens = new Tokenizer(this.#bytes, OPTIONS);
    this.#bind = bind;
  }

  get done(): boolean {
    return this.#tokens.done();
  }

  /** The bytes after the values read so far. */
  get rest(): Uint8Array {
    return this.#bytes.subarray(this.#tokens.pos());
  }

  /** The next whole value. */
  next(): unknown {
    this.#shared = undefined;
    try {
      return this.#value(0);
    } catch (cause) {
      throw malformed(messageOf(cause));
    }
  }

  /** `slot` is this value's place among the shared ones. A container fills it first, as it may hold itself. */
  #value(depth: number, slot = -1): unknown {
    const token = this.#tokens.next();
    const { type } = token;
    if (type.terminal && type !== Type.break) return token.value;
    // A level of the value takes up to two here: its content and the mark that it is shared.
    if (depth > 2 * MAX_DEPTH + 4) throw new Error(`it is nested more than ${MAX_DEPTH} levels deep`);
    if (type === Type.array) {
      const list = this.#share(slot, [] as unknown[]);
      for (let left = token.value; left > 0; left--) list.push(this.#value(depth + 1));
      return list;
    }
    if (type === Type.map) return this.#fields(token.value, depth, slot);
    if (type === Type.tag) return this.#share(slot, this.#tagged(token.value, depth, slot));
    throw new Error("it has a stray break mark");
  }

  #fields(count: number, depth: number, slot: number): object {
    const object = this.#share(slot, {} as Record<string, unknown>);
    for (let left = count; left > 0; left--) {
      const key = this.#value(depth + 1);
      if (typeof key !== "string") {
        // Other languages send such maps with no tag.
        const map = this.#share(slot, new Map<unknown, unknown>(Object.entries(object)));
        return this.#entries(map.set(key, this.#value(depth + 1)), left - 1, depth);
      }
      if (key === "__proto__") define(object, key, this.#value(depth + 1), true);
      else object[key] = this.#value(depth + 1);
    }
    return object;
  }

  #entries(map: Map<unknown, unknown>, count: number, depth: number): Map<unknown, unknown> {
    for (let left = count; left > 0; left--) map.set(this.#value(depth + 1), this.#value(depth + 1));
    return map;
  }

  #tagged(tag: number, depth: number, slot: number): unknown {
    switch (tag) {
      case Tag.shared:
        this.#shared ??= [];
        return this.#value(depth + 1, this.#shared.push(undefined) - 1);
      case Tag.sharedRef: {
        const value = this.#shared?.[this.#expect(Type.uint)];
        if (value === undefined) throw new Error("it refers to a value that it does not hold");
        return value;
      }
      case Tag.date:
        return new Date(Math.round(Number(this.#value(depth + 1)) * 1000));
      case Tag.bigint:
      case Tag.negativeBigint: {
        const size = BigInt(`0x0${Buffer.from(this.#expect(Type.bytes)).toString("hex")}`);
        return tag === Tag.bigint ? size : -1n - size;
      }
      case Tag.map:
        return this.#entries(this.#share(slot, new Map()), this.#expect(Type.map), depth);
      case Tag.set: {
        const set = this.#share(slot, new Set());
        for (let left = this.#expect(Type.array); left > 0; left--) set.add(this.#value(depth + 1));
        return set;
      }
      case Tag.regexp:
        this.#pair();
        return new RegExp(String(this.#value(depth + 1)), this.#expect(Type.string));
      case Tag.named:
        this.#pair();
        return this.#named(this.#expect(Type.string), depth, slot);
    }
    const TypedArray = TYPED_ARRAYS.get(tag);
    if (!TypedArray) throw new Error(`it has the unknown CBOR tag ${tag}`);
    return new TypedArray(this.#buffer());
  }

  #named(name: string, depth: number, slot: number): unknown {
    switch (name) {
      case "Handle":
      case "Group":
      case "Task":
        if (!this.#bind) throw new Error("it holds a handle where none can be");
        return this.#bind([name, this.#value(depth + 1)]);
      case "ArrayBuffer":
        return this.#buffer();
      case "DataView":
        return new DataView(this.#buffer());
      case "Utf16":
        return Buffer.from(this.#buffer()).toString("utf16le");
      case "Date":
        return new Date(Number(this.#value(depth + 1)));
      case "Boxed":
        return Object(this.#value(depth + 1));
      case "Error": {
        const error = this.#share(slot, new Error());
        const parts = this.#fields(this.#expect(Type.map), depth, -1) as Record<string, unknown>;
        Object.setPrototypeOf(error, (ERROR_TYPES.get(parts.name) ?? Error).prototype);
        return fillError(error, parts);
      }
    }
    throw new Error("it holds a kind of value that this version does not know");
  }

  #buffer(): ArrayBuffer {
    const bytes: Uint8Array<ArrayBuffer> = this.#expect(Type.bytes);
    return bytes.length === bytes.buffer.byteLength && bytes.length > 0 ? bytes.buffer : new Uint8Array(bytes).buffer;
  }

  #pair(): void {
    if (this.#expect(Type.array) !== 2) throw new Error("a tag's content is not a pair");
  }

  #expect(type: Type): Token["value"] {
    const token = this.#tokens.next();
    if (token.type !== type) throw new Error(`a tag's content is not of the type ${type.name}`);
    return token.value;
  }

  #share<T>(slot: number, value: T): T {
    if (this.#shared && slot >= 0) this.#shared[slot] = value;
    return value;
  }
}

function define(object: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(object, key, { value, enumerable, configurable: true, writable: true });
}

/** Gives an error the parts that `errorParts` took from another. */
export function fillError<E extends Error>(error: E, parts: Record<string, unknown>): E {
  for (const [key, value] of Object.entries(parts.fields ?? {})) define(error, key, value, true);
  for (const key of ["name", "message", "stack"] as const) {
    if (typeof parts[key] === "string" && parts[key] !== error[key]) define(error, key, parts[key], false);
  }
  if ("cause" in parts) define(error, "cause", parts.cause, false);
  return error;
}

/** The error for bytes that are not what the protocol says. */
export function malformed(problem: string): LyceumError {
  return new LyceumError(
    "PROTOCOL",
    `A message is malformed: ${problem}. Check its sender against docs/internals/protocol.md.`,
  );
}

/** Decodes exactly one value. */
export function decodeValue(bytes: Uint8Array, bind?: Binder): unknown {
  const reader = new Reader(bytes, bind);
  const value = reader.next();
  if (!reader.done) throw malformed("there are bytes after its value");
  return value;
}
