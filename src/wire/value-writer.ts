// Encodes users' values (arguments, results, stream items and state) as CBOR. value-reader.ts is the reverse.
import { types } from "node:util";
import { CborWriter, Major } from "./cbor-writer.js";
import { LyceumError, messageOf } from "./errors.js";
import { DEFAULT_LIMITS } from "./limits.js";
import { ENCODING_SLACK, MAX_DEPTH } from "./size-bounds.js";
import { REFERENCE, type Reference, Tag, TYPED_ARRAYS } from "./tags.js";

const TYPED_ARRAY_TAGS = new Map([...TYPED_ARRAYS].map(([tag, type]) => [type.name, tag]));

/** Within these years, seconds in a float hold every millisecond, and other languages' dates hold the year. */
const PLAIN_DATES = { from: Date.UTC(1000, 0), to: Date.UTC(5000, 0) };

/** Ways to hear of what a value holds. */
export interface EncodeListeners {
  /** Hears of each handle or task. */
  onReference?(reference: Reference, object: object): void;
  /** Hears of each other object that is not plain. To refuse it, it gives what is wrong and the fix, as "is a …". */
  onInstance?(instance: object, path: () => string): string | undefined;
}

/** Thrown for a part that can't be encoded. Each container adds its step to the path on the way out. */
class Refusal {
  readonly path: string[] = [];

  constructor(
    readonly code: "UNSERIALIZABLE" | "TOO_LARGE",
    readonly problem: string,
    readonly fix = code === "TOO_LARGE"
      ? ". Flatten it."
      : ". Only data and handles can travel: leave it out or convert it.",
  ) {}
}

type WriterListeners = Pick<EncodeListeners, "onReference"> & { onInstance?(instance: object): string | undefined };

/** Walks a value as `structuredClone` does, and writes it as CBOR. */
class ValueWriter {
  readonly #cbor = new CborWriter();
  /** Where each object below the outermost begins. Most values have none, and need no map. */
  #seen: Map<object, number> | undefined;
  #outermost: object | undefined;
  /** Where an object was met again, and where it was first. */
  #repeats: { at: number; first: number }[] | undefined;

  constructor(
    private readonly maxBytes: number,
    private readonly listeners: WriterListeners | undefined,
  ) {}

  value(value: unknown, depth: number): void {
    if (typeof value === "string") this.#string(value);
    else if (typeof value === "object" && value !== null) this.#object(value, depth);
    else if (typeof value === "bigint") this.#bigint(value);
    else if (typeof value === "function" || typeof value === "symbol") {
      throw new Refusal("UNSERIALIZABLE", `is a ${typeof value}`);
    } else this.#cbor.scalar(value);
    this.#checkFits(0);
  }

  /** Gives the bytes, with marks put in for the objects that were met again. They are numbered as they first appear. */
  finish(): Uint8Array {
    const bytes = this.#cbor.finish();
    if (!this.#repeats) return bytes;
    const firsts = [...new Set(this.#repeats.map(({ first }) => first))].sort((a, b) => a - b);
    const numbers = new Map(firsts.map((first, number) => [first, number]));
    // A repeat has no bytes yet, so it goes before an object that begins at the same place.
    const marks: { at: number; first?: number }[] = [...this.#repeats, ...firsts.map((at) => ({ at }))];
    const marked = new CborWriter();
    let from = 0;
    for (const { at, first } of marks.sort((a, b) => a.at - b.at)) {
      marked.raw(bytes.subarray(from, at));
      marked.head(Major.tag, first === undefined ? Tag.shared : Tag.sharedRef);
      if (first !== undefined) marked.scalar(numbers.get(first));
      from = at;
    }
    marked.raw(bytes.subarray(from));
    return marked.finish();
  }

  #object(value: object, depth: number): void {
    const at = this.#cbor.size;
    const first = value === this.#outermost ? 0 : this.#seen?.get(value);
    if (first !== undefined) {
      this.#repeats ??= [];
      this.#repeats.push({ at, first });
      return;
    }
    if (depth > MAX_DEPTH) throw new Refusal("TOO_LARGE", `is nested more than ${MAX_DEPTH} levels deep`);
    if (at === 0) this.#outermost = value;
    else this.#seen = (this.#seen ?? new Map()).set(value, at);
    if (Array.isArray(value)) this.#list(value, depth);
    else if (Object.getPrototypeOf(value) === Object.prototype) this.#fields(value, depth);
    else if (Object.getPrototypeOf(value) === Uint8Array.prototype) this.#cbor.bytes(value as Uint8Array);
    else this.#instance(value, depth);
  }

  #instance(value: object, depth: number): void {
    const reference = (value as { [REFERENCE]?: Reference })[REFERENCE];
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    const objection = reference ? undefined : this.listeners?.onInstance?.(value);
    if (objection !== undefined) throw new Refusal("UNSERIALIZABLE", objection, "");
    if (reference) {
      this.listeners?.onReference?.(reference, value);
      this.#named(reference[0]).value(structuredClone(reference[1]), depth + 1);
    } else if (ArrayBuffer.isView(value)) {
      const tag = TYPED_ARRAY_TAGS.get(kind);
      if (tag) this.#cbor.head(Major.tag, tag);
      else if (kind === "DataView") this.#named(kind);
      else if (kind !== "Uint8Array") throw new Refusal("UNSERIALIZABLE", `is a ${kind}`);
      this.#cbor.bytes(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    } else if (types.isArrayBuffer(value)) {
      this.#named("ArrayBuffer").#cbor.bytes(new Uint8Array(value));
    } else if (types.isDate(value)) {
      const time = value.getTime();
      const plain = time >= PLAIN_DATES.from && time < PLAIN_DATES.to;
      if (plain) this.#cbor.head(Major.tag, Tag.date);
      else this.#named("Date");
      this.value(plain ? time / 1000 : time, depth);
    } else if (types.isMap(value)) {
      this.#cbor.head(Major.tag, Tag.map);
      this.#cbor.head(Major.map, value.size);
      for (const [key, item] of [...value]) {
        this.#child(key, depth, ".keys()");
        this.#child(item, depth, typeof key === "object" ? ".values()" : `.get(${String(key)})`);
      }
    } else if (types.isSet(value)) {
      this.#cbor.head(Major.tag, Tag.set);
      this.#list([...value], depth);
    } else if (types.isRegExp(value)) {
      this.#cbor.head(Major.tag, Tag.regexp);
      this.#list([value.source, value.flags], depth);
    } else if (value instanceof Error || types.isNativeError(value)) {
      this.#named("Error").#fields(errorParts(value), depth);
    } else if (types.isBoxedPrimitive(value)) {
      this.#named("Boxed").value(value.valueOf(), depth);
    } else if (kind !== "Object" && Object.keys(value).length === 0) {
      // A Promise, a URL or a WeakMap would arrive as an empty object.
      throw new Refusal("UNSERIALIZABLE", `is a ${kind}`);
    } else {
      this.#fields(value, depth);
    }
  }

  #list(items: unknown[], depth: number): void {
    const { length } = items;
    this.#checkFits(length);
    this.#cbor.head(Major.array, length);
    for (let index = 0; index < length; index++) this.#child(items[index], depth, index);
  }

  #fields(object: object, depth: number): void {
    const keys = Object.keys(object);
    this.#cbor.head(Major.map, keys.length);
    for (const key of keys) {
      this.#string(key);
      try {
        this.value((object as Record<string, unknown>)[key], depth + 1);
      } catch (error) {
        throw refusalAt(/^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`, error);
      }
    }
  }

  #child(value: unknown, depth: number, step: string | number): void {
    try {
      this.value(value, depth + 1);
    } catch (error) {
      throw refusalAt(typeof step === "number" ? `[${step}]` : step, error);
    }
  }

  #string(text: string): void {
    this.#checkFits(text.length);
    // UTF-8 has no form for half a surrogate pair.
    if (text.isWellFormed()) this.#cbor.text(text);
    else this.#named("Utf16").#cbor.bytes(Buffer.from(text, "utf16le"));
  }

  #bigint(value: bigint): void {
    const hex = (value < 0n ? -1n - value : value).toString(16);
    this.#cbor.head(Major.tag, value < 0n ? Tag.negativeBigint : Tag.bigint);
    this.#cbor.bytes(Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex"));
  }

  #named(name: string): this {
    this.#cbor.head(Major.tag, Tag.named);
    this.#cbor.head(Major.array, 2);
    this.#cbor.text(name);
    return this;
  }

  /** Refuses the value as soon as it is known not to fit, given that at least this many bytes follow. */
  #checkFits(bytes: number): void {
    if (this.#cbor.size + bytes > this.maxBytes) throw new Refusal("TOO_LARGE", "");
  }
}

function refusalAt(step: string, error: unknown): Refusal {
  const refusal =
    error instanceof Refusal ? error : new Refusal("UNSERIALIZABLE", `threw when read (${messageOf(error)})`);
  refusal.path.unshift(step);
  return refusal;
}

/** An error as plain data. */
export function errorParts(error: Error): Record<string, unknown> {
  const { name: _name, message: _message, stack: _stack, cause: _cause, ...own } = error;
  // Neither of these is enumerable.
  const fields = error instanceof AggregateError ? { ...own, errors: error.errors } : own;
  if (error instanceof DOMException) Object.assign(fields, { code: error.code });
  const parts = { name: String(error.name), message: String(error.message), stack: String(error.stack ?? ""), fields };
  return "cause" in error ? { ...parts, cause: error.cause } : parts;
}

/** Encodes a value as CBOR. `what` names it in the error for a part that can't travel, such as `result`. */
export function encodeValue(
  value: unknown,
  what = "value",
  maxBytes = DEFAULT_LIMITS.maxValueBytes,
  listeners?: EncodeListeners,
): Uint8Array {
  const writer = new ValueWriter(
    maxBytes + ENCODING_SLACK,
    listeners && {
      ...listeners,
      onInstance: (instance) => listeners.onInstance?.(instance, () => pathTo(instance, value, what)),
    },
  );
  try {
    writer.value(value, 0);
  } catch (error) {
    const { code, problem, fix, path } = refusalAt("", error);
    if (!problem) throw tooLarge(what, maxBytes);
    throw new LyceumError(code, `${pathText(what, path)} ${problem}${fix}`);
  }
  const bytes = writer.finish();
  if (bytes.length > maxBytes + ENCODING_SLACK) throw tooLarge(what, maxBytes);
  return bytes;
}

/** Where an object is in a value. A path is built only on the way out of a refusal, so this walks the value again. */
function pathTo(target: object, value: unknown, what: string): string {
  try {
    new ValueWriter(Number.POSITIVE_INFINITY, { onInstance: (each) => (each === target ? "found" : undefined) }).value(
      value,
      0,
    );
    return what;
  } catch (error) {
    return pathText(what, refusalAt("", error).path);
  }
}

function pathText(what: string, path: string[]): string {
  const text = `${what}${path.join("")}`;
  return text.length > 200 ? `${text.slice(0, 200)}…` : text;
}

function tooLarge(what: string, maxBytes: number): LyceumError {
  return new LyceumError(
    "TOO_LARGE",
    `${what} takes more than the limit of ${maxBytes} bytes. Stream it in pieces, or raise limits.maxValueBytes.`,
  );
}
