// A namespace at one moment, as plain data. The doctor gathers this first, and then judges it without asking anything
// more. All times are milliseconds.
import type { ActionHistory, AgentActivity, TelemetryLoss } from "./host-report.js";

export interface SystemSnapshot {
  namespace: string;
  /** When it was taken, in epoch milliseconds. */
  at: number;
  hosts: HostSnapshot[];
  /** Only the agents of which there is something to say: they have work, mail, crashes or parked calls, or are lost. */
  agents: AgentSnapshot[];
  stores: StoreSnapshot[];
  /** The most messages that one mailbox takes. */
  maxMailbox: number;
  /** What was left out because there was too much of it, as sentences. */
  omissions: string[];
}

/**
 * - `reporting`: it gave its figures.
 * - `partial`: it answers, and keeps no figures. It runs an older release, or Python.
 * - `silent`: it is alive, and its event loop did not answer.
 * - `gone`: its process has died, is frozen or is cut off.
 */
export type HostState = "reporting" | "partial" | "silent" | "gone";

export interface HostSnapshot {
  /** Its address in the namespace. */
  peer: string;
  state: HostState;
  machine?: string | undefined;
  pid?: number | undefined;
  agentCount: number;
  /** The ids of its first few agents. */
  agents: string[];
  /** Its shortest round trip, less the doctor's own to the server. */
  transit?: number | undefined;
  /** Whether its monitor thread answered. Then `transit` owes nothing to its event loop. */
  monitored: boolean;
  /** How far its clock is ahead of the NATS server's, and how wrong that measurement can be. */
  clock?: { ahead: number; margin: number } | undefined;
  actions: ActionHistory[];
  stalls: LoopStall[];
  losses: TelemetryLoss[];
}

/** A time when a host's event loop ran one piece of code and nothing else. */
export interface LoopStall {
  /** How long ago it ended. */
  age: number;
  ms: number;
  ongoing: boolean;
  stack: string;
  /** Whose code it was, where that is known. `method` is `Type/action`. */
  agent?: string | undefined;
  method?: string | undefined;
  traceId?: string | undefined;
}

export interface AgentSnapshot {
  id: string;
  /** Empty for an id that the registry does not have. */
  type: string;
  /** A lost agent is online by its record, but its host is gone. */
  status: "online" | "lost" | "offline" | "terminated" | "unknown";
  /** How long its record has had its status. */
  statusAge: number;
  /** Its type is served by key, so being offline is normal. */
  keyed?: boolean | undefined;
  /** Nobody will run it again if its process dies. */
  ephemeral?: boolean | undefined;
  /** The `peer` of its host. */
  host?: string | undefined;
  /** How its last run ended, unless it is online. */
  ending?: { reason: string; error?: string | undefined; gaveUp?: boolean | undefined } | undefined;
  activity?: AgentActivity | undefined;
  mail?: MailSnapshot | undefined;
  crashes?: CrashHistory | undefined;
  parked?: { count: number; reason: string; traceId?: string | undefined } | undefined;
}

export interface MailSnapshot {
  count: number;
  /** The oldest message that has not started, if there is one among the first few. */
  oldest?: { age: number; action?: string | undefined; traceId?: string | undefined } | undefined;
  /** Whether nobody waits for any of the first few. */
  oneWay: boolean;
}

/** The runs of one agent that ended by an error or with their process. It is forgotten an hour after the last. */
export interface CrashHistory {
  count: number;
  /** How many of them another run has followed. */
  restarts: number;
  /** The latest, oldest first. */
  latest: { age: number; reason: string; error?: string | undefined; place?: string | undefined }[];
}

export interface StoreSnapshot {
  /** The name of the JetStream stream. */
  stream: string;
  bytes: number;
  messages: number;
  /** The size at which it refuses writes, and the setting behind that. Left out while that is far away. */
  limit?: { bytes: number; setting: string } | undefined;
}
