// Lists what an agent is doing and waiting for. `lyceum ps`, `lyceum calls` and `manager.stats` show it.

import type { TaskState } from "../../agent/task.js";
import type { Exchange } from "../../exchange/exchange.js";
import type { AwaitedCall } from "../../exchange/outbound/awaited-calls.js";
import type { RunningTask } from "../../tasks/task-table.js";
import { now as preciseNow } from "../../telemetry/clock.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import type { Execution, Phase } from "../dispatch/execution.js";
import type { RunContext } from "../run-context.js";
import type { StateUser } from "../state/state-holders.js";
import type { BackgroundActivity } from "./background-work.js";

/** A call, a task or background work that is at an agent now. */
export interface Work {
  id: string;
  method: string;
  source?: string | undefined;
  phase: Phase | "task" | BackgroundActivity["kind"];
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

/** The places where a run has work. */
interface InspectedParts {
  state: string;
  dispatcher: Pick<Dispatcher, "running" | "queued" | "waiting">;
  committing: Iterable<StateUser>;
  tasks: Iterable<RunningTask>;
  background: readonly BackgroundActivity[];
  exchange: Pick<Exchange, "awaitedBy">;
}

const MAX_LISTED = 1000;

/** Lists at most `limit` entries of each kind. The limit comes from a peer, so it may be anything. */
export function inspect(agent: Pick<RunContext, "id" | "type">, limit: unknown, parts: InspectedParts): Inspection {
  const { state, dispatcher, background, exchange } = parts;
  const most = typeof limit === "number" && limit >= 0 ? Math.min(limit, MAX_LISTED) : MAX_LISTED;
  const now = Date.now();
  const calls: Work[] = [];
  const list = (executions: Iterable<Execution>) => {
    const end = calls.length + most;
    for (const { id, method, source, phase, timer, traceId, incoming } of executions) {
      if (calls.length >= end) break;
      const { quiet, parent } = incoming.terms;
      const age = Math.round(preciseNow() - timer.arrivedAt);
      if (!quiet) calls.push({ id, method, source, phase, age, traceId, parent });
    }
  };
  list(dispatcher.running);
  // Only executions are ever committed.
  list(parts.committing as Iterable<Execution>);
  list(dispatcher.queued());
  const tasks = [...parts.tasks];
  for (const { id, task, action, since, traceId } of tasks.slice(0, most)) {
    calls.push({ id, method: `${agent.type}/${action}`, phase: "task", state: task.state, age: now - since, traceId });
  }
  for (const { id, method, kind, since, traceId, waiter } of background.slice(0, most)) {
    calls.push({ id, method, source: waiter?.source, phase: kind, age: now - since, traceId, parent: waiter?.parent });
  }
  return {
    state,
    running: dispatcher.running.size,
    queued: dispatcher.waiting,
    tasks: tasks.length,
    calls,
    awaited: most > 0 ? exchange.awaitedBy(agent.id, most) : [],
  };
}
