// What a durable task needs from whatever runs it: a real run, or a local handle in a test.
import type { CrashCount, JournalEntry } from "../../exchange/storage/task-journal.js";
import type { TracedAgent } from "../../telemetry/spans.js";
import type { Limits } from "../../wire/limits.js";
import type { Binder } from "../../wire/tags.js";

/** The time as durable tasks see it. A test gives its own. */
export interface TaskClock {
  /** In epoch milliseconds. */
  now(): number;
  /** Resolves after the delay, or as soon as the signal aborts. */
  delay(ms: number, signal: AbortSignal): Promise<void>;
}

/** What all the durable tasks of one agent use. */
export interface DurableServices {
  agent: TracedAgent;
  limits: Pick<Limits, "maxValueBytes" | "durableTries" | "taskRetention">;
  clock: TaskClock;
  bind: Binder;
  /** `what` names the value in an error. */
  encode(value: unknown, what: string): Uint8Array;
  /** Gives a promise while the run is not sure that it still owns its id. No step may start until that resolves. */
  lapse?(): Promise<unknown> | undefined;
  /** Stores the agent's state. */
  commit(): Promise<void>;
}

/** One task's record, as it was read, and the way to add to it. */
export interface TaskRecord {
  entries: JournalEntry[];
  crashes: CrashCount | undefined;
  add(entry: JournalEntry): Promise<boolean>;
  setCrashes(crashes: CrashCount): Promise<void>;
}
