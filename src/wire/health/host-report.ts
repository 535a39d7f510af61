// What a host tells the doctor about itself. A host is a manager that runs agents. All times are milliseconds, and
// moments are given as ages, so that a wrong clock distorts nothing.
import type { Histogram } from "./histogram.js";

/** Sent to a host's ping subject. A host that keeps no figures takes it for the name of a run, and answers "0". */
export const REPORT_REQUEST = '{"ask":"report"}';

export interface HostReport {
  v: number;
  machine: string;
  pid: number;
  /** Its clock, in epoch milliseconds. */
  now: number;
  agentCount: number;
  /** The ids of its agents. They are left out if they do not fit in one message. */
  agents?: string[];
  /** The agents that have work, those with the oldest first. */
  active: AgentActivity[];
  actions: ActionHistory[];
  losses: TelemetryLoss[];
  /** Some agents with work, or some actions, are left out. */
  shortened: boolean;
}

/** What one agent is doing now. */
export interface AgentActivity {
  id: string;
  type: string;
  /** "starting", "running" or "stopping". */
  state: string;
  running: number;
  queued: number;
  tasks: number;
  /** These two are left out if there is no bound, or the host does not tell. */
  maxConcurrency?: number;
  maxQueue?: number;
  /** The oldest of each kind, up to a bound. */
  calls: OpenWork[];
  /** The oldest calls that it has made and that have not settled. */
  awaited?: OpenRequest[];
}

/** A call, a task, a hook, a loop, a timer or an event that has not ended. */
export interface OpenWork {
  id: string;
  /** `Type/action`. */
  method: string;
  phase: string;
  age: number;
  source?: string | undefined;
  /** The id of the work at `source` that waits for this. */
  parent?: string | undefined;
  traceId?: string | undefined;
  /** For a running call: how long ago it started, or last had the answer to a call of its own. */
  silentFor?: number | undefined;
  /** Why it may take any time: it is a stream, it follows a task, or nobody waits for it. */
  unhurried?: "stream" | "task" | "one-way" | undefined;
}

/** A call as the agent that made it knows it. */
export interface OpenRequest {
  id: string;
  /** The agent that it is for. */
  agent: string;
  action: string;
  phase: "unsent" | "sent" | "mailbox";
  age: number;
  /** The id of the work that made it. */
  parent?: string | undefined;
  traceId?: string | undefined;
}

/** The last few minutes of one action. */
export interface ActionHistory {
  type: string;
  action: string;
  /** Left out where the figures of a type's many agents are kept together. */
  agent?: string | undefined;
  /** Oldest first. The newest cover a second each, and older ones more. */
  periods: Period[];
}

/** The calls of one action that ended in one stretch of time. */
export interface Period {
  /** How long ago its first call and its last call ended. */
  firstAge: number;
  lastAge: number;
  calls: number;
  /** The whole time at the agent, mailbox included, and the time in its own code. Streams are in neither. */
  total: Histogram;
  own: Histogram;
  /** The sums over the calls in those histograms. */
  times: TimeSplit;
  /** How many calls were queued at the agent as the last one ended. */
  backlog: number;
  /** The call that spent longest in its own code. */
  slowest?: ExampleCall | undefined;
  failures: Partial<Record<FailureKind, Failures>>;
}

/** Where a call's time at its agent goes. `nested` is the wait for calls that it made. */
export interface TimeSplit {
  mailbox: number;
  queue: number;
  own: number;
  nested: number;
  commit: number;
}

export interface ExampleCall {
  agent: string;
  traceId?: string | undefined;
  own: number;
  total: number;
}

/** `passed-on` is a failure after a nested call had failed. `thrown` is one that began here. */
export type FailureKind = "thrown" | "passed-on" | "timeout" | "overloaded" | "deadlock";

/** How many calls failed in one way, with an example. */
export interface Failures {
  count: number;
  agent: string;
  message: string;
  /** Such as `charge (payments.js:12)`. */
  place?: string | undefined;
  traceId?: string | undefined;
  /** For `passed-on`, the nested call. */
  via?: { agent: string; action: string } | undefined;
}

/** Telemetry that has lately not reached one destination. */
export interface TelemetryLoss {
  destination: string;
  spans: number;
  logs: number;
  metrics: number;
  reason: string;
  /** Of the last loss. */
  age: number;
}
