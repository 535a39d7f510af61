// Splits a stream of bytes into lines, and tells where in the stream each one is.
import { isUtf8 } from "node:buffer";

/** The longest line, or whole JSON document, that is read from a file. */
export const MAX_LINE_BYTES = 64 * 2 ** 20;

/** A line of a file, without its line feed. */
export interface RawLine {
  /** Undefined if the line is longer than `MAX_LINE_BYTES`. */
  text: string | undefined;
  /** Whether some bytes were not UTF-8, and were replaced. */
  garbled: boolean;
  number: number;
  offset: number;
  length: number;
  /** False for a last line with no line feed, which may have been cut off. */
  ended: boolean;
}

/** Splits UTF-8 into lines in bounded memory. Unlike readline it tells byte offsets, and splits at LF only. */
export async function* splitLines(chunks: AsyncIterable<Buffer>): AsyncGenerator<RawLine> {
  let parts: Buffer[] = [];
  let [number, offset, length] = [0, 0, 0];
  const take = (ended: boolean): RawLine => {
    const bytes = Buffer.concat(parts);
    const text = length > MAX_LINE_BYTES ? undefined : bytes.toString();
    const line = { text, garbled: !isUtf8(bytes), number: ++number, offset, length, ended };
    offset += length + 1;
    length = 0;
    parts = [];
    return line;
  };
  for await (const chunk of chunks) {
    for (let from = 0; from < chunk.length; ) {
      const feed = chunk.indexOf(10, from);
      const to = feed < 0 ? chunk.length : feed;
      length += to - from;
      if (length > MAX_LINE_BYTES) parts = [];
      else parts.push(chunk.subarray(from, to));
      if (feed >= 0) yield take(true);
      from = to + 1;
    }
  }
  if (length > 0) yield take(false);
}
