// What the doctor concludes. The viewer shows it too, so nothing in this folder may use Node or the DOM.
import type { TimeSplit } from "./host-report.js";
import type { SystemSnapshot } from "./snapshot.js";

/** What a finding is about. Later releases may add kinds. */
export type FindingKind =
  | "blocked"
  | "crash"
  | "offline"
  | "lost"
  | "deadlock"
  | "stuck"
  | "failing"
  | "slow"
  | "slow-link"
  | "queue"
  | "mailbox"
  | "store"
  | "parked"
  | "timeout"
  | "clock"
  | "telemetry";

/** One cause of trouble. */
export interface Finding {
  kind: FindingKind;
  severity: "error" | "warning";
  /** What is wrong. It may quote users' text, such as an error's message. */
  message: string;
  /** What to do about it. */
  advice: string;
  /** The id of the agent at fault. */
  agent?: string;
  /** The name of its action. */
  action?: string;
  /** A trace that shows it. */
  traceId?: string;
}

/** What `diagnose` gives, and `lyceum doctor --json` prints. */
export interface Diagnosis {
  version: 1;
  /** The worst comes first. A healthy system has none. */
  findings: Finding[];
  /** What the doctor could not see, such as the figures of a Python host. It is left out if it saw everything. */
  partial?: string[];
}

/** One action over the last minute, on all hosts together. Times are in milliseconds. */
export interface ActionSummary {
  type: string;
  action: string;
  calls: number;
  /** Calls a second. */
  rate: number;
  errors: number;
  lastError?: { agent: string; message: string; traceId?: string | undefined } | undefined;
  /** Of the time at the agent. */
  p50: number;
  p99: number;
  /** The mean of each part. `transit` is the round trip to the action's hosts. */
  split: TimeSplit & { transit: number };
}

/** A diagnosis with what it was made from. */
export interface Examination {
  diagnosis: Diagnosis;
  /** Those that take the most time in all come first. */
  actions: ActionSummary[];
  snapshot: SystemSnapshot;
}
