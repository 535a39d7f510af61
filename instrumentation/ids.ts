// Makes trace ids and span ids, faster than the SDK does.
import { randomFillSync } from "node:crypto";
import type { IdGenerator } from "@opentelemetry/sdk-trace";

/** An id is a slice of one long string, and keeps all of it in memory. So that string stays small. */
const BATCH_BYTES = 1024;

/** Random bytes, of which the first `usedBytes` have become digits. A call for more costs much, whatever its size. */
const bytes = Buffer.alloc(32 * BATCH_BYTES);
let usedBytes = bytes.length;

/** Random hex digits, of which the first `used` have been given out. */
let digits = "";
let used = 0;
let newestSpanId: string | undefined;

function take(count: number): string {
  if (used + count > digits.length) {
    usedBytes %= bytes.length;
    if (usedBytes === 0) randomFillSync(bytes);
    digits = bytes.toString("hex", usedBytes, usedBytes + BATCH_BYTES);
    usedBytes += BATCH_BYTES;
    used = 0;
  }
  used += count;
  return digits.slice(used - count, used);
}

/** Random ids, made many at a time. The SDK's own generator calls into Node for each. */
export const ids: IdGenerator = {
  generateTraceId: () => take(32),
  generateSpanId: () => (newestSpanId = take(16)),
};

/** Whether this is the id of the span that the SDK started last. Such a span's ids are valid, with no need to look. */
export function isNewestSpan(spanId: string): boolean {
  return spanId === newestSpanId;
}
