import type { Incoming } from "../exchange/incoming.js";
import { hookFor } from "../tasks/hook.js";
import type { NotifyOptions, TaskState } from "../tasks/types.js";
import { failed } from "../wire/outcome.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";
import type { Execution, Phase } from "./execution.js";
import type { Runtime } from "./runtime.js";

/** A call that is at an agent now. */
export interface CallInFlight {
  id: string;
  method: string;
  source: string;
  phase: Phase | "task";
  /** Only a task has one. */
  state?: TaskState;
  /** Milliseconds since it arrived. */
  age: number;
  traceId?: string | undefined;
  /** The id of the call that made this one, if an action or a task did. */
  parent?: string | undefined;
}

/** What `$inspect` gives. */
export interface Inspection {
  state: string;
  running: number;
  queued: number;
  tasks: number;
  /** The oldest of each kind, up to a bound. */
  calls: CallInFlight[];
}

const MAX_LISTED = 1000;

type Control = (runtime: Runtime, args: unknown[], call: Incoming) => unknown;

/** What every agent answers besides its actions: at once, even while it starts or its slots are full. */
const CONTROLS = new Map<string, Control>(
  Object.entries({
    $ping: () => undefined,
    $describe: (runtime) => runtime.anatomy.describe(runtime.id),
    $shutdown: (runtime, [terminate], { headers }) => {
      void runtime.stop({
        reason: "shutdown",
        terminate: typeof terminate === "boolean" ? terminate : undefined,
        headers,
      });
      return runtime.plan.run;
    },
    $inspect: inspect,
    $waits: (runtime) => runtime.cycles.waits(),
    $cancel: (runtime, [task]) => runtime.jobs.tell(task, (job) => job.cancel()),
    $reply: (runtime, [task, value, key]) => runtime.jobs.tell(task, (job) => job.reply(value, key)),
    $notify: (runtime, [task, options]) => runtime.caller.courier.add(hookFor(String(task), options as NotifyOptions)),
  } satisfies Record<string, Control>),
);

/** Answers a call if it is to a control. */
export function answerControl(runtime: Runtime, call: Incoming): boolean {
  const control = CONTROLS.get(call.action);
  if (!control) return false;
  runtime.detached(async () => {
    try {
      const value = await control(runtime, [decodeValue(call.body, runtime.caller.bind)].flat(), call);
      call.answer({ kind: "result", body: encodeValue(value) });
    } catch (error) {
      call.answer(failed(error));
    }
  });
  return true;
}

function inspect(runtime: Runtime): Inspection {
  const { dispatcher, jobs, type, state } = runtime;
  const now = Date.now();
  const calls: CallInFlight[] = [];
  const list = (executions: Iterable<Execution>) => {
    const limit = calls.length + MAX_LISTED;
    for (const { id, method, source, phase, arrivedAt, trace, headers, incoming } of executions) {
      if (calls.length === limit) break;
      const traceId = trace?.traceId ?? headers?.traceparent?.split("-")[1];
      const { quiet, parent } = incoming.terms;
      if (!quiet) calls.push({ id, method, source, phase, age: now - arrivedAt, traceId, parent });
    }
  };
  list(dispatcher.running);
  if (runtime.hasLedger) list(runtime.ledger.committing);
  list(dispatcher.queued());
  for (const [id, { job, action, since, traceId }] of [...jobs.running].slice(0, MAX_LISTED)) {
    calls.push({
      id,
      method: `${type}/${action}`,
      source: "",
      phase: "task",
      state: job.state,
      age: now - since,
      traceId,
    });
  }
  return { state, running: dispatcher.running.size, queued: dispatcher.waiting, tasks: jobs.running.size, calls };
}
