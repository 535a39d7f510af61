// The options that govern a run of an agent, and the report of how it ended.
import type { StopReason } from "../exchange/registry/agent-record.js";

/** How an agent runs and stops. It is plain data, so that it can go with the agent to another process. */
export interface RunOptions {
  /** What `discover` and `find` can ask for, besides the capabilities of its class. */
  capabilities?: readonly string[];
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
  /** The service that its spans and log records belong to, and those of its children. The default is the launcher's. */
  serviceName?: string | undefined;
}

/** How an agent stopped. */
export interface Ending {
  id: string;
  reason: StopReason;
  /** What stopped it, or what its loops or `onStop` threw. Several errors come as an `AggregateError`. */
  error?: unknown;
}
