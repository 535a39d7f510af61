// The lowest layer of encoding: CBOR items as bytes. value-writer.ts decides which items a value becomes.

/** The kinds of CBOR item that begin with a number: the top three bits of their first byte. */
export const Major = { uint: 0x00, negint: 0x20, bytes: 0x40, text: 0x60, array: 0x80, map: 0xa0, tag: 0xc0 } as const;

const Simple = { false: 0xf4, true: 0xf5, null: 0xf6, undefined: 0xf7, float: 0xfb } as const;

const CHUNK_BYTES = 64 * 1024;
/** Longer text and bytes are only referred to until the end, so they are copied once, or never if they are refused. */
const MAX_COPIED_BYTES = 1024;
const LONGEST_HEAD = 9;

const scratch = new DataView(new ArrayBuffer(8));
/**
 * The chunk of the last writer that finished, for reuse. A writer takes it for itself, since a getter may encode
 * something while another value is being written.
 */
let spareChunk: Uint8Array | undefined;

/**
 * Writes CBOR items in their shortest form, with floats in 64 bits. cborg writes the same bytes, but first makes an
 * object of each item, which is most of a small call's encoding and many times a long list's size.
 */
export class CborWriter {
  #chunk: Uint8Array;
  #at = 0;
  /** The finished pieces of the output. The rest of it is in the chunk, between `#from` and `#at`. */
  #pieces: (Uint8Array | string)[] | undefined;
  #piecesSize = 0;
  #from = 0;

  constructor() {
    this.#chunk = spareChunk ?? new Uint8Array(CHUNK_BYTES);
    spareChunk = undefined;
  }

  /** The number of bytes so far. */
  get size(): number {
    return this.#piecesSize + this.#at - this.#from;
  }

  head(major: number, count: number): void {
    this.#reserve(LONGEST_HEAD);
    if (count < 24) {
      this.#chunk[this.#at++] = major | count;
      return;
    }
    const width = count < 2 ** 8 ? 0 : count < 2 ** 16 ? 1 : count < 2 ** 32 ? 2 : 3;
    scratch.setUint32(0, count / 2 ** 32);
    scratch.setUint32(4, count);
    this.#number(major | (24 + width), 1 << width);
  }

  /** A number, a boolean, null or undefined. */
  scalar(value: unknown): void {
    this.#reserve(LONGEST_HEAD);
    if (typeof value === "boolean") this.#chunk[this.#at++] = value ? Simple.true : Simple.false;
    else if (typeof value !== "number") this.#chunk[this.#at++] = value === null ? Simple.null : Simple.undefined;
    else if (!Number.isSafeInteger(value) || Object.is(value, -0)) {
      scratch.setFloat64(0, value);
      this.#number(Simple.float, 8);
    } else if (value < 0) this.head(Major.negint, -1 - value);
    else this.head(Major.uint, value);
  }

  text(value: string): void {
    if (value.length < 24 && this.#shortAscii(value)) return;
    const size = Buffer.byteLength(value);
    this.head(Major.text, size);
    if (size > MAX_COPIED_BYTES) return this.#addByReference(value, size);
    this.#reserve(size);
    this.#at += Buffer.from(this.#chunk.buffer).write(value, this.#at);
  }

  bytes(value: Uint8Array): void {
    this.head(Major.bytes, value.length);
    this.raw(value);
  }

  /** Bytes that are CBOR already. */
  raw(value: Uint8Array): void {
    if (value.length > MAX_COPIED_BYTES) return this.#addByReference(value, value.length);
    this.#reserve(value.length);
    this.#chunk.set(value, this.#at);
    this.#at += value.length;
  }

  /** Gives all the bytes. The writer is of no use afterwards. */
  finish(): Uint8Array {
    spareChunk = this.#chunk;
    if (!this.#pieces) return this.#chunk.slice(0, this.#at);
    const whole = Buffer.allocUnsafeSlow(this.size);
    let at = 0;
    for (const piece of this.#endPiece()) {
      if (typeof piece === "string") at += whole.write(piece, at);
      else {
        whole.set(piece, at);
        at += piece.length;
      }
    }
    return new Uint8Array(whole.buffer);
  }

  /**
   * Writes the text if it is all ASCII. For a short text this loop is as fast as one call into Node, and saves the
   * others.
   */
  #shortAscii(value: string): boolean {
    const { length } = value;
    this.#reserve(1 + length);
    const chunk = this.#chunk;
    for (let index = 0; index < length; index++) {
      const code = value.charCodeAt(index);
      if (code >= 0x80) return false;
      chunk[this.#at + 1 + index] = code;
    }
    chunk[this.#at] = Major.text | length;
    this.#at += 1 + length;
    return true;
  }

  /** A first byte, and then the last `size` bytes of `scratch`. */
  #number(first: number, size: number): void {
    this.#chunk[this.#at++] = first;
    for (let index = 8 - size; index < 8; index++) this.#chunk[this.#at++] = scratch.getUint8(index);
  }

  #reserve(size: number): void {
    if (this.#at + size <= CHUNK_BYTES) return;
    this.#endPiece();
    this.#chunk = new Uint8Array(CHUNK_BYTES);
    this.#at = 0;
    this.#from = 0;
  }

  #addByReference(piece: Uint8Array | string, size: number): void {
    this.#endPiece().push(piece);
    this.#piecesSize += size;
  }

  /** Ends the piece that is being written, and gives all pieces. */
  #endPiece(): (Uint8Array | string)[] {
    this.#pieces ??= [];
    this.#pieces.push(this.#chunk.subarray(this.#from, this.#at));
    this.#piecesSize += this.#at - this.#from;
    this.#from = this.#at;
    return this.#pieces;
  }
}

/** Encodes the framework's own data: scalars, text, arrays and plain objects, whose undefined fields are left out. */
export function encodePlain(value: unknown): Uint8Array {
  const writer = new CborWriter();
  writePlain(writer, value);
  return writer.finish();
}

function writePlain(writer: CborWriter, value: unknown): void {
  if (typeof value === "string") writer.text(value);
  else if (typeof value !== "object" || value === null) writer.scalar(value);
  else if (Array.isArray(value)) {
    writer.head(Major.array, value.length);
    for (const item of value) writePlain(writer, item);
  } else {
    const fields = value as Record<string, unknown>;
    const keys = Object.keys(fields).filter((key) => fields[key] !== undefined);
    writer.head(Major.map, keys.length);
    for (const key of keys) {
      writer.text(key);
      writePlain(writer, fields[key]);
    }
  }
}
