// The large values that contenders transfer, and the checksums that show they arrived whole.
import { crc32 } from "node:zlib";
import { check } from "./load.js";

/** Its length is a prime, so that chunks in the wrong order change the checksum. */
const PATTERN = Uint8Array.from({ length: 251 }, (_, n) => n);

/**
 * What one side of a transfer holds, and the commands to make, check and drop it. These are off the clock, so a
 * transfer's time is that of the transport alone.
 */
export function payloadHolder() {
  const held = { value: undefined };
  const commands = {
    make(bytes) {
      held.value = Buffer.alloc(bytes, PATTERN);
      return crc32(held.value);
    },
    verify: (checksum) => check(crc32(held.value), checksum),
    drop() {
      held.value = undefined;
      globalThis.gc();
    },
  };
  return { held, commands };
}

/** Times one transfer. */
export async function timed(transfer) {
  const begin = performance.now();
  await transfer();
  return { count: 1, ms: performance.now() - begin };
}
