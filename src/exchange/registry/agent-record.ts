// What the registry stores about an agent. These shapes are part of the stored format.
import { messageOf } from "../../wire/errors.js";

/** What an agent's class says about it. */
export interface Profile {
  type: string;
  /** Its type, then the types of its base classes. */
  lineage: string[];
  capabilities: string[];
}

/** What the registry knows of an id. */
export interface AgentRecord extends Profile {
  v: number;
  id: string;
  /** An agent that died is still "online" here: only `Presence` knows better. */
  status: "online" | "offline" | "terminated";
  /** When the status began, in epoch milliseconds. */
  since: number;
  /** The name of its mailbox. An id that is used again after termination gets another. */
  mailbox: string;
  owner?: Owner;
  /** Nobody will run it again if its process dies. */
  ephemeral?: boolean;
  /** Its last run was in Python, which takes no named, durable or scheduled calls. */
  language?: "python";
  ending?: Ended;
  /** When a sweep first found its owner gone. */
  missingSince?: number;
}

/** How the last run ended. */
export interface Ended {
  reason: StopReason;
  error?: string;
  /** Its restarts are used up, or as a keyed agent it could not start. So callers should not wait for it. */
  gaveUp?: boolean;
  /** For a keyed agent: how many runs in a row have failed, and when the next may start, in epoch milliseconds. */
  failures?: number;
  retryAt?: number;
}

/** An error as `Ended` keeps it. */
export function errorText(error: unknown): string {
  return messageOf(error).slice(0, 2000);
}

/** What `discover` and `find` look for. */
export interface Query {
  type?: string;
  subclasses?: boolean;
  capabilities?: readonly string[];
}

/** Whether a run is there, is off the server perhaps for a moment, or is over according to the registry or its lease. */
export type RunState = "running" | "absent" | "ended";

/** Why an agent stopped: it was asked to, its manager closed, it failed, its process died, or another took its id. */
export type StopReason = "shutdown" | "closed" | "error" | "lost" | "replaced";

/** One run of an agent, and the manager that hosts it. */
export interface Owner {
  peer: string;
  run: string;
  host: string;
  pid: number;
}
