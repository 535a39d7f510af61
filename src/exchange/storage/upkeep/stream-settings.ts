// What a stream's settings must be, and how those of an existing stream differ from that.
import { isDeepStrictEqual } from "node:util";
import type { StreamConfig } from "@nats-io/jetstream";

/** Some of a stream's settings, by the server's names. */
export type Settings = Partial<StreamConfig>;

/** All that makes one of a namespace's streams what it is. */
export interface StoreSettings {
  name: string;
  /** The subject above the keys. */
  root: string;
  /** Promises rest on these, so a stream that differs is changed back. */
  required: Settings;
  /** These are for a new stream. An operator may change them. */
  initial: Settings;
  /** The user asked for these, so they also change a stream that exists. */
  chosen: Settings;
  /** Where an account demands a size, the stream takes this part of the storage that is not reserved yet. */
  share: number;
  /** With `"leaves-room"` it stops taking messages before the store is full. With `"keeps-reserve"` it has a `Reserve`. */
  whenShort?: "leaves-room" | "keeps-reserve";
}

/** Required of every stream. With other values, the server drops, adds or fails to acknowledge messages by itself. */
const ALWAYS_REQUIRED: Settings = { retention: "limits", no_ack: false, subject_delete_marker_ttl: 0 };

/** Those of the wanted settings that a stream does not have. The server leaves out what is false, zero or empty. */
export function differences(found: StreamConfig, wanted: Settings): Settings {
  const differs = ([key, value]: [string, unknown]) =>
    !isDeepStrictEqual(found[key as keyof StreamConfig] || undefined, value || undefined);
  return Object.fromEntries(Object.entries(wanted).filter(differs));
}

/** What must change for a stream to have its required settings. */
export function repairs(found: StreamConfig, { required }: StoreSettings): Settings {
  const changes = differences(found, { ...ALWAYS_REQUIRED, ...required });
  // The server takes this only beside a bound for each subject.
  if (changes.discard_new_per_subject && found.max_msgs_per_subject <= 0) delete changes.discard_new_per_subject;
  return changes;
}

/** Whether a stream is safe for now even without these repairs: it would drop old messages, but has no limit to reach. */
export function arePrecautions(found: StreamConfig, changes: Settings): boolean {
  return Object.keys(changes).every((key) => key === "discard") && found.max_bytes <= 0 && found.max_msgs <= 0;
}

/** Why a stream can't be used, if it has a setting that the server does not let anyone change back. */
export function defectOf(found: StreamConfig): string | undefined {
  if (found.sealed) return "is sealed";
  if (found.mirror) return "is a mirror";
  if (found.retention === "workqueue") return "is a work queue";
  // Where messages expire, none is deleted by hand.
  if (found.deny_delete && !found.max_age) return "has deny_delete";
  return undefined;
}

/** How a stream that works can still lose data, through a setting that can't be changed. */
export function weaknessOf(found: StreamConfig): string | undefined {
  if (found.storage === "memory") return "It is in memory, so a restart empties it. Make it anew on file storage.";
  if (found.persist_mode === "async") return "It acknowledges before it writes. Make it anew without persist_mode.";
  return undefined;
}
