// Controls are the calls that every agent answers besides its actions. Their names begin with "$".
// They do not queue, so they are answered even while the agent starts or has no free slot.
import type { NotifyOptions } from "../../agent/task.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { WebhookDispatcher } from "../../tasks/webhook-dispatcher.js";
import { webhookRegistrationFor } from "../../tasks/webhook-registration.js";
import { failed } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { Wait } from "../dispatch/deadlock-search.js";
import type { TaskRunner } from "../dispatch/task-runner.js";
import type { Lazy } from "../lazy.js";
import type { StopRequest } from "../run.js";
import { outsideAnyCall, type RunContext } from "../run-context.js";

/** What the controls act on. */
interface ControlPeers {
  tasks: Lazy<TaskRunner>;
  webhooks: Pick<WebhookDispatcher, "add">;
  stop(request: StopRequest): unknown;
  inspect(most: unknown): object;
  waits(): Promise<Wait[]>;
}

type Control = (run: RunContext & ControlPeers, args: unknown[], call: IncomingCall) => unknown;

const CONTROLS = new Map<string, Control>(
  Object.entries({
    $ping: () => undefined,
    $describe: (run) => run.definition.describe(run.id),
    $shutdown: (run, [terminate], { headers }) => {
      void run.stop({
        reason: "shutdown",
        terminate: typeof terminate === "boolean" ? terminate : undefined,
        headers,
      });
      return run.plan.run;
    },
    $inspect: (run, [most]) => run.inspect(most),
    $waits: (run) => run.waits(),
    $cancel: (run, [id]) => run.tasks.get().tell(id, (task) => task.cancel()),
    $reply: (run, [id, value, key]) => run.tasks.get().tell(id, (task) => task.reply(value, key)),
    $notify: (run, [id, options]) => run.webhooks.add(webhookRegistrationFor(String(id), options as NotifyOptions)),
  } satisfies Record<string, Control>),
);

/** Answers a call if it is to a control. */
export function answerControl(call: IncomingCall, context: RunContext, peers: ControlPeers): boolean {
  const control = CONTROLS.get(call.action);
  if (!control) return false;
  outsideAnyCall(context.id, async () => {
    try {
      const value = await control({ ...context, ...peers }, [decodeValue(call.body, context.bind)].flat(), call);
      call.answer({ kind: "result", body: encodeValue(value) });
    } catch (error) {
      call.answer(failed(error));
    }
  });
  return true;
}
