import { encode, type Token, Type } from "cborg";

/**
 * CBOR for short data. cborg's set-up for each value costs a small call more than the rest of its way, so what fits
 * here is written here, to the same bytes.
 */
const ROOM = 1024;
/** The longest item that is written without asking for room: a head and a 64-bit number. */
const LONGEST_HEAD = 9;

const Major = { uint: 0x00, negint: 0x20, bytes: 0x40, string: 0x60, array: 0x80, map: 0xa0 } as const;
const Simple = { false: 0xf4, true: 0xf5, null: 0xf6, undefined: 0xf7, float: 0xfb } as const;

const scratch = new Uint8Array(ROOM + LONGEST_HEAD);
const view = new DataView(scratch.buffer);
const text = Buffer.from(scratch.buffer);
let size = 0;

/** Encodes a value's tokens, if they are short. */
export function packTokens(tokens: Token[]): Uint8Array | undefined {
  if (tokens.length > ROOM) return undefined;
  size = 0;
  for (const { type, value } of tokens) {
    if (type === Type.float) float(value);
    else if (type === Type.bytes) bytes(value);
    else if (type.terminal) scalar(value);
    else head(type.majorEncoded, value);
    if (size > ROOM) return undefined;
  }
  return scratch.slice(0, size);
}

/** Encodes the framework's own data: scalars, arrays and plain objects, whose undefined fields are left out. */
export function encodePlain(value: unknown): Uint8Array {
  size = 0;
  plain(value);
  return size > ROOM ? encode(value, { ignoreUndefinedProperties: true, float64: true }) : scratch.slice(0, size);
}

function plain(value: unknown): void {
  if (size > ROOM) return;
  if (typeof value !== "object" || value === null) scalar(value);
  else if (Array.isArray(value)) {
    head(Major.array, value.length);
    for (const item of value) plain(item);
  } else {
    const fields = value as Record<string, unknown>;
    const keys = Object.keys(fields).filter((key) => fields[key] !== undefined);
    head(Major.map, keys.length);
    for (const key of keys) {
      plain(key);
      plain(fields[key]);
    }
  }
}

function scalar(value: unknown): void {
  if (typeof value === "string") string(value);
  else if (typeof value === "boolean") scratch[size++] = value ? Simple.true : Simple.false;
  else if (typeof value !== "number") scratch[size++] = value === null ? Simple.null : Simple.undefined;
  else if (!Number.isSafeInteger(value)) float(value);
  else if (value < 0) head(Major.negint, -1 - value);
  else head(Major.uint, value);
}

function float(value: number): void {
  scratch[size] = Simple.float;
  view.setFloat64(size + 1, value);
  size += 9;
}

function string(value: string): void {
  const { length } = value;
  // A call into Node takes as long as copying this many letters.
  if (length < 24 && size + length <= ROOM) {
    let at = 0;
    while (at < length && value.charCodeAt(at) < 0x80) scratch[size + 1 + at] = value.charCodeAt(at++);
    if (at === length) {
      scratch[size] = Major.string | length;
      size += 1 + length;
      return;
    }
  }
  const count = length > ROOM ? length : Buffer.byteLength(value);
  head(Major.string, count);
  if (size + count <= ROOM) text.write(value, size);
  size += count;
}

function bytes(value: Uint8Array): void {
  head(Major.bytes, value.length);
  if (size + value.length <= ROOM) scratch.set(value, size);
  size += value.length;
}

function head(major: number, count: number): void {
  if (count < 24) {
    scratch[size++] = major | count;
    return;
  }
  const width = count < 2 ** 8 ? 0 : count < 2 ** 16 ? 1 : count < 2 ** 32 ? 2 : 3;
  scratch[size++] = major | (24 + width);
  if (width === 0) view.setUint8(size, count);
  else if (width === 1) view.setUint16(size, count);
  else if (width === 2) view.setUint32(size, count);
  else view.setBigUint64(size, BigInt(count));
  size += 1 << width;
}
