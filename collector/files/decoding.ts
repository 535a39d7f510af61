// Reads a file as UTF-8, whatever its compression and its encoding.
import { createReadStream } from "node:fs";
import { pipeline, Readable } from "node:stream";
import { constants, createGunzip } from "node:zlib";
import { BadData } from "../otlp/fields.js";

/** The first four bytes of a stream, and the whole stream again. It works on pipes, which can't be reopened. */
async function peek(source: AsyncIterable<Buffer>): Promise<[Buffer, AsyncIterable<Buffer>]> {
  const iterator = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 4) {
    const next = await iterator.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole() {
    try {
      yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return [head.subarray(0, 4), whole()];
}

/** JSON starts with a bracket, so even without a byte-order mark the zeros beside it tell the encoding. */
function encodingOf(head: Buffer): "utf-8" | "utf-16le" | "utf-16be" {
  const hex = head.toString("hex");
  if (/^(fffe0000|0000feff|[57]b000000)$/.test(hex)) throw new BadData("it is UTF-32; save it as UTF-8");
  if (/^(fffe|[57]b00(?!00)..00)/.test(hex)) return "utf-16le";
  return /^(feff|00[57]b00)/.test(hex) ? "utf-16be" : "utf-8";
}

/** A file's text as UTF-8, whether it is gzipped or not, and in UTF-8 or UTF-16. A cut-off gzip gives what it has. */
export async function* decodedBytes(path: string): AsyncGenerator<Buffer> {
  let [head, chunks] = await peek(createReadStream(path));
  if (head[0] === 0x1f && head[1] === 0x8b) {
    // An error of either stream also ends the iteration of the last, which is where it is handled.
    const inflated = pipeline(Readable.from(chunks), createGunzip({ finishFlush: constants.Z_SYNC_FLUSH }), () => {});
    [head, chunks] = await peek(inflated);
  }
  const encoding = encodingOf(head);
  if (encoding === "utf-8") return yield* chunks;
  const decoder = new TextDecoder(encoding);
  for await (const chunk of chunks) yield Buffer.from(decoder.decode(chunk, { stream: true }));
}
