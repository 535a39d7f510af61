// What sweeps remember of a large registry, so that the next one need not read every record again.
//
// A record that changes gets a new sequence number. So a range of numbers can only lose records, and a note of what it
// held stays true. A sweep reads what is new, and of the old ranges only those whose note says that something is due.
import { FORMAT } from "../../../wire/envelope.js";
import { readJsonObject } from "../../../wire/json.js";
import type { Limits } from "../../../wire/limits.js";
import type { StreamStore } from "../../storage/stream-store.js";

/** A note on the records between two sequence numbers inclusive. It is part of the stored format. */
export interface RangeNote {
  from: number;
  to: number;
  /** How many records it had, and when they were read, in epoch milliseconds. That is 0 if they have not been. */
  count: number;
  readAt: number;
  /** The sequence numbers of its first and its last online record. */
  online?: [number, number];
  /** The earliest `since` of its terminated records, and of the offline ones that had not yet expired. */
  terminated?: number;
  offline?: number;
}

const KEY = "swept";
/** Neighbouring notes are joined up to this many records. A registry with fewer is quicker to read than to note. */
const RANGE_RECORDS = 1000;

/** Whether a range must be read whole. What was kept for its mail or its state is looked at once per retention. */
export function isDue({ readAt, terminated, offline }: RangeNote, limits: Limits): boolean {
  const now = Date.now();
  if (readAt === 0 || now - Math.min(readAt, offline ?? now) > limits.offlineRetention) return true;
  return now - (terminated ?? now) > limits.terminatedRetention;
}

/** Adds the note on the next range. */
export function addNote(notes: RangeNote[], note: RangeNote): void {
  const last = notes.at(-1);
  if (note.count === 0) return;
  if (!last || last.count + note.count > RANGE_RECORDS) return void notes.push(note);
  const earlier = (a?: number, b?: number) => (a === undefined || b === undefined ? (a ?? b) : Math.min(a, b));
  notes[notes.length - 1] = {
    from: last.from,
    to: note.to,
    count: last.count + note.count,
    readAt: Math.min(last.readAt, note.readAt),
    online: last.online && note.online ? [last.online[0], note.online[1]] : (last.online ?? note.online),
    terminated: earlier(last.terminated, note.terminated),
    offline: earlier(last.offline, note.offline),
  };
}

/** The stored notes, and an unread range for all that came after them. */
export async function readNotes(registry: StreamStore): Promise<RangeNote[]> {
  const entry = await registry.last(KEY);
  const bytes = entry && (await registry.load(entry));
  const stored = bytes && readJsonObject(bytes);
  const notes = stored?.v === FORMAT ? (stored.ranges as RangeNote[]) : [];
  const from = (notes.at(-1)?.to ?? 0) + 1;
  return [...notes, { from, to: await registry.pages.lastSequence(), count: 0, readAt: 0 }];
}

export async function writeNotes(registry: StreamStore, ranges: RangeNote[]): Promise<void> {
  const old = await registry.last(KEY);
  if (ranges.length > 1) await registry.put(KEY, Buffer.from(JSON.stringify({ v: FORMAT, ranges })));
  else if (old) await registry.delete(old.sequence);
  await registry.discard(old?.parts);
}
