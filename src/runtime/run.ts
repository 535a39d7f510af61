import type { StopReason } from "../exchange/registry/registry.js";
import type { CallTerms, Headers } from "../wire/envelope.js";

/** How an agent runs and stops. It is plain data, so that it can go with the agent to another process. */
export interface RunOptions {
  /** How many actions run at once. The rest wait in order. The default is no bound. */
  maxConcurrency?: number;
  /** How many calls may wait at the agent before the next gets `OVERLOADED`. The default is 100,000. */
  maxQueue?: number;
  /** Whether a stop aborts the running actions (the default) or lets them finish within the grace. */
  cancelActionsOnShutdown?: boolean;
  /** Milliseconds that a stop waits for actions and loops, and again for `onStop`. The default is 5,000. */
  shutdownGrace?: number;
  /** Whether an error in a loop, timer or event stops the agent. The default is true. */
  shutdownOnLoopError?: boolean;
  /** Whether a stop without an error closes the mailbox for good. The default is true only for a generated id. */
  terminateOnSuccess?: boolean;
  /** Whether a stop with an error closes the mailbox for good. The default is true only for a generated id. */
  terminateOnError?: boolean;
}

/** One run of an agent. */
export interface RunPlan extends Required<RunOptions> {
  id: string;
  run: string;
  /** The id was just generated, so nothing is stored under it. */
  unused: boolean;
}

/** Who waits for a launch: an agent, its call or chore, and the calls that wait for that. */
export type Waiter = Pick<CallTerms, "source" | "parent" | "chain">;

/** A request to stop. */
export interface StopRequest {
  reason: StopReason;
  terminate?: boolean;
  error?: unknown;
  /** The trace context of whoever asked. */
  headers?: Headers;
}

/** How an agent stopped. */
export interface Ending {
  id: string;
  reason: StopReason;
  /** What stopped it, or what its loops or `onStop` threw. Several errors come as an `AggregateError`. */
  error?: unknown;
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
