import type { TaskState } from "../../agent/task.js";
import { type AwaitedCall, awaitedBy } from "../../exchange/outbound/awaited-calls.js";
import { traceIdIn } from "../../wire/envelope.js";
import type { AgentRun } from "../agent-run.js";
import type { Execution, Phase } from "../dispatch/execution.js";
import type { Chore } from "./background-work.js";

/** A call, a task or a chore that is at an agent now. */
export interface Work {
  id: string;
  method: string;
  source?: string | undefined;
  phase: Phase | "task" | Chore["kind"];
  /** Only a task has one. */
  state?: TaskState;
  /** Milliseconds since it arrived or began. */
  age: number;
  traceId?: string | undefined;
  /** The id of the work at `source` that waits for this. */
  parent?: string | undefined;
}

/** What `$inspect` gives. */
export interface Inspection {
  state: string;
  running: number;
  queued: number;
  tasks: number;
  /** The oldest of each kind, up to a bound. */
  calls: Work[];
  /** The oldest calls that the agent has made and that have not settled. */
  awaited?: AwaitedCall[];
}

const MAX_LISTED = 1000;

/** What an agent is doing and waiting for, with at most `limit` entries of each kind. */
export function inspect(runtime: AgentRun, limit: unknown): Inspection {
  const { dispatcher, made, type, lifecycle } = runtime;
  const most = typeof limit === "number" && limit >= 0 ? Math.min(limit, MAX_LISTED) : MAX_LISTED;
  const now = Date.now();
  const calls: Work[] = [];
  const list = (executions: Iterable<Execution>) => {
    const end = calls.length + most;
    for (const { id, method, source, phase, arrivedAt, trace, headers, incoming } of executions) {
      if (calls.length >= end) break;
      const traceId = trace?.traceId ?? traceIdIn(headers);
      const { quiet, parent } = incoming.terms;
      if (!quiet) calls.push({ id, method, source, phase, age: now - arrivedAt, traceId, parent });
    }
  };
  list(dispatcher.running);
  list(made.ledger?.committing ?? []);
  list(dispatcher.queued());
  const jobs = [...(made.jobs?.running ?? [])];
  for (const [id, { job, action, since, traceId }] of jobs.slice(0, most)) {
    calls.push({ id, method: `${type}/${action}`, phase: "task", state: job.state, age: now - since, traceId });
  }
  for (const { id, method, kind, since, traceId, waiter } of runtime.chores.slice(0, most)) {
    calls.push({ id, method, source: waiter?.source, phase: kind, age: now - since, traceId, parent: waiter?.parent });
  }
  return {
    state: lifecycle.state,
    running: dispatcher.running.size,
    queued: dispatcher.waiting,
    tasks: jobs.length,
    calls,
    awaited: most > 0 ? awaitedBy(runtime.caller.exchange, runtime.id, most) : [],
  };
}
