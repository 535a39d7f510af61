import type { NotifyOptions } from "../../agent/task.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import { hookFor } from "../../tasks/webhook-registration.js";
import { failed } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { AgentRun } from "../agent-run.js";
import { inspect } from "./inspection.js";

type Control = (runtime: AgentRun, args: unknown[], call: IncomingCall) => unknown;

/** What every agent answers besides its actions: at once, even while it starts or its slots are full. */
const CONTROLS = new Map<string, Control>(
  Object.entries({
    $ping: () => undefined,
    $describe: (runtime) => runtime.definition.describe(runtime.id),
    $shutdown: (runtime, [terminate], { headers }) => {
      void runtime.stop({
        reason: "shutdown",
        terminate: typeof terminate === "boolean" ? terminate : undefined,
        headers,
      });
      return runtime.plan.run;
    },
    $inspect: (runtime, [most]) => inspect(runtime, most),
    $waits: (runtime) => runtime.cycles.waits(),
    $cancel: (runtime, [task]) => runtime.jobs.tell(task, (job) => job.cancel()),
    $reply: (runtime, [task, value, key]) => runtime.jobs.tell(task, (job) => job.reply(value, key)),
    $notify: (runtime, [task, options]) =>
      runtime.caller.webhookDispatcher.add(hookFor(String(task), options as NotifyOptions)),
  } satisfies Record<string, Control>),
);

/** Answers a call if it is to a control. */
export function answerControl(runtime: AgentRun, call: IncomingCall): boolean {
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
