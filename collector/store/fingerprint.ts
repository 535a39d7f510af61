// Fingerprints, by which the store recognises a record that it already holds.
import type { OtlpLog } from "../otlp/shapes.js";
import { messageOf, micros, plain } from "../otlp/values.js";

/** A 53-bit hash of some text: a number takes an eighth of the memory of the ids it stands for. */
export function fingerprint(text: string): number {
  let low = 0x811c9dc5;
  let high = 0x9e3779b9;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    low = Math.imul(low ^ code, 0x01000193);
    low ^= low >>> 15;
    high = Math.imul(high ^ code, 0x85ebca6b);
    high ^= high >>> 13;
  }
  return (high >>> 11) * 2 ** 32 + (low >>> 0);
}

/** The fingerprint by which a trace is found from the id of one of its calls. */
export function callFingerprint(id: string): number {
  return fingerprint(`call ${id}`);
}

/**
 * Gives log records the identity that they lack. A program may write the same record twice within one tick of its
 * clock, so equal records in one delivery (a request or a file) are numbered, and only a second delivery repeats them.
 */
export class LogFingerprinter {
  readonly #seen = new Map<number, number>();

  /** The identity of the next log record, from the process with that key. */
  identify(log: OtlpLog, process: string): number {
    // The level and the attribute names are left out, since a log folder spells them differently from OTLP.
    const values = log.attributes?.map(({ value }) => plain(value));
    const content = fingerprint(
      JSON.stringify([process, micros(log.timeUnixNano), log.spanId, messageOf(log), values]),
    );
    const earlier = this.#seen.get(content) ?? 0;
    this.#seen.set(content, earlier + 1);
    return content - earlier;
  }
}
