// Reads the body of a request, up to a bound.
import type { IncomingMessage } from "node:http";
import { HttpRefusal } from "./refusal.js";

/** Refuses a body that is too large as soon as that is known, and keeps none of it. */
export function readBody(request: IncomingMessage, maxBytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    let chunks: Buffer[] = [];
    let size = 0;
    const tooLarge = () => {
      chunks = [];
      reject(new HttpRefusal(413, `The body is larger than ${maxBytes} bytes. Send a large file by its URL.`));
    };
    const cutShort = () => reject(new HttpRefusal(400, "The body was cut short."));
    if (request.destroyed) return cutShort();
    if (Number(request.headers["content-length"]) > maxBytes) return tooLarge();
    request.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (size > maxBytes) tooLarge();
      else chunks.push(chunk);
    });
    request.on("end", () => resolve(Buffer.concat(chunks)));
    request.on("close", () => request.readableEnded || cutShort());
  });
}
