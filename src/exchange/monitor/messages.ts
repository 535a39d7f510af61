// What an event loop and the monitor thread say to each other. Each watched loop has a port of its own to that thread.
import type { MessagePort } from "node:worker_threads";
import type { ServerSettings } from "../nats/connection.js";

/** A time when an event loop ran one piece of code for long, and did nothing else. */
export interface Stall {
  /** When it began, in epoch milliseconds. */
  at: number;
  /** How long it lasted, or has lasted so far. */
  ms: number;
  /** For how much of that time its thread only waited for a processor. It is set when the stall has ended. */
  starved?: number;
  /** The code that ran, as the lines of a stack trace. It is empty if that could not be read. */
  stack: string;
  /** Whose code that was, if it was an agent's. `method` is `Type/action`. */
  agent?: string;
  method?: string;
  traceId?: string;
}

/** A manager that hosts agents, as the monitor needs to know it. */
export interface MonitoredHost {
  server: ServerSettings;
  namespace: string;
  /** Where the host is pinged. The monitor takes its own requests one token below. */
  subject: string;
  /** The subject under which the lease is stored, and for how long each renewal holds. */
  lease: { subject: string; duration: number };
  renewEvery: number;
  maxBlock: number;
  reconnectGrace: number;
  /** Shared memory that holds one number: until when, by `sharedClock`, the lease is known to hold. */
  validUntil: Float64Array;
}

/**
 * Where the stack of a stall is written while the stall lasts: a port to another thread, or a file descriptor. There
 * each stack is one line, with tabs between its frames.
 */
export type StackOutlet = number | MessagePort;

export type ToMonitor =
  /** The answer to a probe. */
  | { type: "running" }
  | { type: "add-host"; host: number; settings: MonitoredHost }
  | { type: "remove-host"; host: number }
  /** The host has begun or ceased to listen on the subject of a channel. */
  | { type: "add-subject" | "remove-subject"; host: number; subject: string }
  | { type: "report-stacks"; outlet: StackOutlet; after: number }
  /** The port of another thread's event loop, which shares this monitor. */
  | { type: "add-loop"; port: MessagePort }
  /** `waitCounter` is that of stall-blame.ts. */
  | { type: "identify"; threadId: number; waitCounter: string | undefined };

export type FromMonitor =
  | { type: "probe" }
  | { type: "stall-ended"; stall: Stall }
  /** The monitor can renew this host's lease, or with a `problem` it can't. */
  | { type: "lease"; host: number; problem: string | undefined }
  /** It has had nothing to watch for a while, and ends if the port is closed. */
  | { type: "idle" };

/** The last token of the subject on which the monitor takes requests. */
export const MONITOR_TOKEN = "monitor";

/** Milliseconds on a clock that all threads of a process share, and that fake timers leave alone. */
export const sharedClock = (): number => process.uptime() * 1000;

/** What is stored as a lease. That it is there says everything. */
export const LEASE_CONTENT = '{"v":1}';
