// What a launcher and a run tell each other. A run is one life of an agent, from its start to its stop.
import type { Ending, RunOptions } from "../agent/run-options.js";
import type { AgentRecord, Ended, StopReason } from "../exchange/registry/agent-record.js";
import type { CallTerms, Headers } from "../wire/envelope.js";

/** The settings of one run. */
export interface RunPlan extends Required<Omit<RunOptions, "serviceName">>, Pick<RunOptions, "serviceName"> {
  id: string;
  /** A random name for this run. */
  run: string;
  /** The id was just generated, so nothing is stored under it. */
  unused: boolean;
}

/** Who waits for a launch: an agent, its call or background work, and the calls that wait for that. */
export type Waiter = Pick<CallTerms, "source" | "parent" | "chain">;

/** A keyed agent's id, which its host has claimed for the run. The host also gives it up, and stops an idle run. */
export interface HostClaim {
  /** The record as it was claimed. */
  readonly record: AgentRecord;
  /** Marks the agent as offline or terminated. False if the id was no longer this run's. */
  release(terminate: boolean, ending: Ended | undefined): Promise<boolean>;
  /** An action has ended. */
  workEnded(): void;
}

/** A request to stop. */
export interface StopRequest {
  reason: StopReason;
  terminate?: boolean;
  error?: unknown;
  /** The trace context of whoever asked. */
  headers?: Headers;
}

/** An ending as the launcher needs it. */
export interface RunEnding extends Ending {
  /** What its own code threw outside any call, which someone must get to see. */
  faults: unknown[];
  terminated: boolean;
}

/** A run of an agent, wherever it is. */
export interface Run {
  /** Rejects with the cause if the agent did not start, once what it left is cleared away. */
  readonly started: Promise<void>;
  /** It never rejects. */
  readonly ended: Promise<RunEnding>;
  /** Resolves when the agent's own code has finished, which may be before `ended`. */
  stop(request: StopRequest): Promise<unknown>;
}
