// Writes protobuf in one pass. The length of a nested message comes before it but is known only after it, so room is
// left for the length, and the message is moved in the rare case that the room was wrong.

const FIRST_SIZE = 16_384;
/** Up to this length, a loop over ASCII text is quicker than a call into Node. */
const SHORT_TEXT = 48;
/** The most bytes that a tag and a number take together. */
const NUMBER_ROOM = 16;

const VARINT = 0;
const FIXED64 = 1;
const DELIMITED = 2;
const FIXED32 = 5;

/** Builds one message. Each method writes the field whose number it is given. */
export class ProtobufWriter {
  #bytes: Buffer;
  #view: DataView;
  #at = 0;

  constructor(expectedSize = FIRST_SIZE) {
    this.#bytes = Buffer.allocUnsafeSlow(expectedSize);
    this.#view = new DataView(this.#bytes.buffer);
  }

  /** How many bytes are written. */
  get length(): number {
    return this.#at;
  }

  /** What was written from `start` on. Later writes may change it. */
  written(start = 0): Buffer {
    return this.#bytes.subarray(start, this.#at);
  }

  /** Starts a nested message, with `room` bytes for its length. Give the result and the same room to `close`. */
  open(field: number, room = 1): number {
    this.#tag(field, DELIMITED);
    this.#at += room;
    return this.#at;
  }

  close(start: number, room = 1): void {
    const length = this.#at - start;
    const shift = varintSize(length) - room;
    if (shift !== 0) {
      this.#reserve(shift);
      this.#bytes.copyWithin(start + shift, start, this.#at);
    }
    this.#at = start - room;
    this.#varint(length);
    this.#at += length;
  }

  /** Any whole number that fits in an int64. */
  integer(field: number, value: number): void {
    this.#tag(field, VARINT);
    if (value >>> 0 === value) return this.#varint(value);
    let rest = BigInt.asUintN(64, BigInt(value));
    for (; rest > 127n; rest >>= 7n) this.#bytes[this.#at++] = Number(rest & 127n) | 128;
    this.#bytes[this.#at++] = Number(rest);
  }

  double(field: number, value: number): void {
    this.#tag(field, FIXED64);
    this.#view.setFloat64(this.#at, value, true);
    this.#at += 8;
  }

  fixed32(field: number, value: number): void {
    this.#tag(field, FIXED32);
    this.#view.setUint32(this.#at, value, true);
    this.#at += 4;
  }

  /** A time as a fixed64 of nanoseconds, which are too many for a number to hold exactly. */
  nanoseconds(field: number, seconds: number, nanos: number): void {
    this.#tag(field, FIXED64);
    // The low half is exact in 32-bit arithmetic. The error of the sum is far too small to reach the high half.
    const low = (Math.imul(seconds, 1e9) + nanos) >>> 0;
    this.#view.setUint32(this.#at, low, true);
    this.#view.setUint32(this.#at + 4, Math.round((seconds * 1e9 + nanos - low) / 2 ** 32), true);
    this.#at += 8;
  }

  string(field: number, text: string): void {
    this.#tag(field, DELIMITED);
    if (text.length <= SHORT_TEXT && this.#ascii(text)) return;
    const size = Buffer.byteLength(text);
    this.#varint(size);
    this.#reserve(size);
    this.#at += this.#bytes.write(text, this.#at, size);
  }

  /** The bytes that hex digits stand for. */
  hex(field: number, digits: string): void {
    const size = digits.length >> 1;
    this.#tag(field, DELIMITED);
    this.#varint(size);
    this.#reserve(size);
    const bytes = this.#bytes;
    const at = this.#at;
    for (let n = 0; n < size; n++) {
      bytes[at + n] = (hexValue(digits.charCodeAt(2 * n)) << 4) | hexValue(digits.charCodeAt(2 * n + 1));
    }
    this.#at = at + size;
  }

  bytes(field: number, bytes: Uint8Array): void {
    this.#tag(field, DELIMITED);
    this.#varint(bytes.length);
    this.raw(bytes);
  }

  /** Fields that are encoded already. */
  raw(bytes: Uint8Array): void {
    this.#reserve(bytes.length);
    this.#bytes.set(bytes, this.#at);
    this.#at += bytes.length;
  }

  /** Writes short text with its length, unless it turns out not to be ASCII. */
  #ascii(text: string): boolean {
    const { length } = text;
    this.#reserve(length + NUMBER_ROOM);
    const bytes = this.#bytes;
    const start = this.#at + 1;
    for (let n = 0; n < length; n++) {
      const code = text.charCodeAt(n);
      if (code > 127) return false;
      bytes[start + n] = code;
    }
    bytes[start - 1] = length;
    this.#at = start + length;
    return true;
  }

  /** Also makes room for the number or length that follows. */
  #tag(field: number, wireType: number): void {
    this.#reserve(NUMBER_ROOM);
    this.#varint((field << 3) | wireType);
  }

  #varint(value: number): void {
    let rest = value;
    for (; rest > 127; rest >>>= 7) this.#bytes[this.#at++] = (rest & 127) | 128;
    this.#bytes[this.#at++] = rest;
  }

  #reserve(size: number): void {
    if (this.#at + size > this.#bytes.length) this.#grow(this.#at + size);
  }

  #grow(needed: number): void {
    const larger = Buffer.allocUnsafeSlow(2 * needed);
    this.#bytes.copy(larger, 0, 0, this.#at);
    this.#bytes = larger;
    this.#view = new DataView(larger.buffer);
  }
}

function varintSize(value: number): number {
  return value < 128 ? 1 : Math.ceil((32 - Math.clz32(value)) / 7);
}

/** In ASCII the low four bits of a digit are its value, and those of a letter, which has bit 6 set, are 9 short. */
function hexValue(code: number): number {
  return (code & 15) + 9 * (code >> 6);
}
