import { types } from "node:util";
import { type EncodeOptions, encode, Token, Type } from "cborg";
import { LyceumError, messageOf } from "./errors.js";
import { DEFAULT_LIMITS, ENCODING_SLACK, MAX_DEPTH } from "./limits.js";
import { packTokens } from "./packer.js";
import { REFERENCE, type Reference, Tag, TYPED_ARRAYS } from "./tags.js";

const TYPED_ARRAY_TAGS = new Map([...TYPED_ARRAYS].map(([tag, type]) => [type.name, tag]));
const NULL = new Token(Type.null, null);
const UNDEFINED = new Token(Type.undefined, undefined);
const TRUE = new Token(Type.true, true);
const FALSE = new Token(Type.false, false);
const SHARED = new Token(Type.tag, Tag.shared);

/** Within these years, seconds in a float hold every millisecond, and other languages' dates hold the year. */
const PLAIN_DATES = { from: Date.UTC(1000, 0), to: Date.UTC(5000, 0) };

/** Hears of each handle or task in a value. */
type Referenced = (reference: Reference, object: object) => void;

class Refusal {
  readonly path: string[] = [];

  constructor(
    readonly code: "UNSERIALIZABLE" | "TOO_LARGE",
    readonly problem: string,
  ) {}
}

/** Walks a value as `structuredClone` does, and lists the CBOR tokens for it. */
class Writer {
  tokens: Token[] = [];
  /** Where the first token is of each object below the outermost. Most values have none, and need no map. */
  #seen: Map<object, number> | undefined;
  #outermost: object | undefined;
  #repeats: { first: number; token: Token }[] | undefined;
  /** Counts down by a lower bound of the size, so that a huge value is refused before it is copied. */
  #room: number;

  constructor(
    room: number,
    private readonly referenced: Referenced | undefined,
  ) {
    this.#room = room;
  }

  value(value: unknown, depth: number): void {
    switch (typeof value) {
      case "string":
        this.#string(value);
        break;
      case "number":
        if (!Number.isSafeInteger(value) || Object.is(value, -0)) this.#push(Type.float, value);
        else this.#push(value < 0 ? Type.negint : Type.uint, value);
        break;
      case "boolean":
        this.tokens.push(value ? TRUE : FALSE);
        break;
      case "undefined":
        this.tokens.push(UNDEFINED);
        break;
      case "bigint": {
        const hex = (value < 0n ? -1n - value : value).toString(16);
        this.#push(Type.tag, value < 0n ? Tag.negativeBigint : Tag.bigint);
        this.#bytes(Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex"));
        break;
      }
      case "object":
        if (value === null) this.tokens.push(NULL);
        else this.#object(value, depth);
        break;
      default:
        throw new Refusal("UNSERIALIZABLE", `is a ${typeof value}`);
    }
  }

  /** Marks the objects that were met again. Their numbers follow the order of first appearance. */
  finish(): void {
    if (!this.#repeats) return;
    const firsts = [...new Set(this.#repeats.map(({ first }) => first))].sort((a, b) => a - b);
    const numbers = new Map(firsts.map((first, number) => [first, number]));
    this.tokens = this.tokens.flatMap((token, at) => (numbers.has(at) ? [SHARED, token] : token));
    for (const { first, token } of this.#repeats) token.value = numbers.get(first);
  }

  #object(value: object, depth: number): void {
    const first = value === this.#outermost ? 0 : this.#seen?.get(value);
    if (first !== undefined) {
      this.#push(Type.tag, Tag.sharedRef);
      this.#repeats ??= [];
      this.#repeats.push({ first, token: this.#push(Type.uint, 0) });
      return;
    }
    if (depth > MAX_DEPTH) throw new Refusal("TOO_LARGE", `is nested more than ${MAX_DEPTH} levels deep`);
    if (this.tokens.length === 0) this.#outermost = value;
    else this.#seen = (this.#seen ?? new Map()).set(value, this.tokens.length);
    if (Array.isArray(value)) this.#list(value, depth);
    else if (Object.getPrototypeOf(value) === Object.prototype) this.#fields(value, depth);
    else this.#instance(value, depth);
  }

  #instance(value: object, depth: number): void {
    const reference = (value as { [REFERENCE]?: Reference })[REFERENCE];
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (reference) {
      this.referenced?.(reference, value);
      this.#named(reference[0]).value(structuredClone(reference[1]), depth + 1);
    } else if (ArrayBuffer.isView(value)) {
      const tag = TYPED_ARRAY_TAGS.get(kind);
      if (tag) this.#push(Type.tag, tag);
      else if (kind === "DataView") this.#named(kind);
      else if (kind !== "Uint8Array") throw new Refusal("UNSERIALIZABLE", `is a ${kind}`);
      this.#bytes(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    } else if (types.isArrayBuffer(value)) {
      this.#named("ArrayBuffer").#bytes(new Uint8Array(value));
    } else if (types.isDate(value)) {
      const time = value.getTime();
      const plain = time >= PLAIN_DATES.from && time < PLAIN_DATES.to;
      if (plain) this.#push(Type.tag, Tag.date);
      else this.#named("Date");
      this.value(plain ? time / 1000 : time, depth);
    } else if (types.isMap(value)) {
      this.#push(Type.tag, Tag.map);
      this.#push(Type.map, value.size);
      for (const [key, item] of [...value]) {
        this.#child(key, depth, ".keys()");
        this.#child(item, depth, typeof key === "object" ? ".values()" : `.get(${String(key)})`);
      }
    } else if (types.isSet(value)) {
      this.#push(Type.tag, Tag.set);
      this.#list([...value], depth);
    } else if (types.isRegExp(value)) {
      this.#push(Type.tag, Tag.regexp);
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
    this.#spend(length);
    this.#push(Type.array, length);
    for (let index = 0; index < length; index++) this.#child(items[index], depth, index);
  }

  #fields(object: object, depth: number): void {
    const keys = Object.keys(object);
    this.#push(Type.map, keys.length);
    for (const key of keys) {
      this.#string(key);
      try {
        this.value((object as Record<string, unknown>)[key], depth + 1);
      } catch (error) {
        throw at(/^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`, error);
      }
    }
  }

  #child(value: unknown, depth: number, step: string | number): void {
    try {
      this.value(value, depth + 1);
    } catch (error) {
      throw at(typeof step === "number" ? `[${step}]` : step, error);
    }
  }

  #string(text: string): void {
    this.#spend(text.length);
    // UTF-8 has no form for half a surrogate pair.
    if (text.isWellFormed()) this.#push(Type.string, text);
    else this.#named("Utf16").#bytes(Buffer.from(text, "utf16le"));
  }

  #bytes(bytes: Uint8Array): void {
    this.#spend(bytes.length);
    this.#push(Type.bytes, bytes);
  }

  #named(name: string): this {
    this.#push(Type.tag, Tag.named);
    this.#push(Type.array, 2);
    this.#push(Type.string, name);
    return this;
  }

  #push(type: Type, value: unknown): Token {
    const token = new Token(type, value);
    this.tokens.push(token);
    return token;
  }

  #spend(bytes: number): void {
    this.#room -= bytes;
    if (this.#room < 0) throw new Refusal("TOO_LARGE", "");
  }
}

function at(step: string, error: unknown): Refusal {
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

const OPTIONS: EncodeOptions = {
  float64: true,
  typeEncoders: { Object: (writer: Writer) => writer.tokens },
};

/** Encodes a value as CBOR. `what` names it in the error for a part that can't travel, such as `result`. */
export function encodeValue(
  value: unknown,
  what = "value",
  maxBytes = DEFAULT_LIMITS.maxValueBytes,
  referenced?: Referenced,
): Uint8Array {
  const writer = new Writer(maxBytes + ENCODING_SLACK, referenced);
  try {
    writer.value(value, 0);
  } catch (error) {
    const { code, problem, path } = at("", error);
    if (!problem) throw tooLarge(what, maxBytes);
    const where = `${what}${path.join("")}`;
    const fix = code === "TOO_LARGE" ? "Flatten it." : "Only data and handles can travel: leave it out or convert it.";
    throw new LyceumError(code, `${where.length > 200 ? `${where.slice(0, 200)}…` : where} ${problem}. ${fix}`);
  }
  writer.finish();
  const bytes = packTokens(writer.tokens) ?? encode(writer, OPTIONS);
  if (bytes.length > maxBytes + ENCODING_SLACK) throw tooLarge(what, maxBytes);
  return bytes;
}

function tooLarge(what: string, maxBytes: number): LyceumError {
  return new LyceumError(
    "TOO_LARGE",
    `${what} takes more than the limit of ${maxBytes} bytes. Stream it in pieces, or raise limits.maxValueBytes.`,
  );
}
