// Searches the text and the fields of stored log records. They have no index, so their lines are read, newest first.
import { readRequest } from "../otlp/request.js";
import { LEVELS, type OtlpLog, type RecordBatch } from "../otlp/shapes.js";
import { levelOf, messageOf, plain, processOf } from "../otlp/values.js";
import type { LinePosition } from "./segment.js";

/** How much of the newest log records a search reads. */
const SEARCHED_BYTES = 32 * 2 ** 20;

/** All that a search can find in a record. A field is `key=value`. */
function textOf(log: OtlpLog, service: string): string {
  const fields = (log.attributes ?? []).map(({ key, value }) => {
    const data = plain(value);
    return `${key}=${typeof data === "string" ? data : JSON.stringify(data)}`;
  });
  return [levelOf(log), service, log.eventName, messageOf(log), ...fields].join("\n").toLowerCase();
}

/** The records that hold all of some words, in any case. `lines` are oldest first, and the batches come newest first. */
export function* searchLogs(lines: LinePosition[], words: string[]): Generator<RecordBatch> {
  const wanted = words.map((word) => word.toLowerCase());
  // Most lines can be passed over unparsed, since JSON writes letters and digits as they are. A level is a number there.
  const literals = wanted
    .flatMap((word) => word.match(/[a-z\d]+/g) ?? [])
    .filter((literal) => !LEVELS.some((level) => level.includes(literal)));
  let bytes = 0;
  for (const line of lines.toReversed()) {
    if (bytes > SEARCHED_BYTES) return;
    bytes += line.length;
    const json = line.segment.read(line);
    const lower = json.toLowerCase();
    if (!literals.every((literal) => lower.includes(literal))) continue;
    for (const batch of readRequest(JSON.parse(json), "logs").batches) {
      if (batch.signal !== "logs") continue;
      const { service } = processOf(batch.resource);
      const records = batch.records.filter((log) => {
        const text = textOf(log, service);
        return wanted.every((word) => text.includes(word));
      });
      if (records.length > 0) yield { ...batch, records };
    }
  }
}
