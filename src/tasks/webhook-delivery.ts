import type { Task } from "../agent/task.js";
import { pause } from "../async/timers.js";
import type { WebhookRegistration } from "../exchange/storage/webhook-store.js";
import { webhookReport, webhookSpan } from "../telemetry/webhook-trace.js";
import type { Headers } from "../wire/envelope.js";
import { hasCode } from "../wire/errors.js";
import type { Guard, Webhook } from "./webhook.js";
import type { Format } from "./webhook-registration.js";

/** What a delivery needs besides its hook. */
export interface Errand {
  task: Pick<Task, "updates">;
  format: Format;
  /** The trace context of the call that started the task. */
  trace: Headers | undefined;
  /** The index of the first update to post. */
  from: number;
  /** Records that this update is next. False means that the delivery has been removed or taken over. */
  claim(index: number): Promise<boolean>;
  /** Ends it at once. */
  signal?: AbortSignal;
  /** Ends it where it would wait to try again. */
  hurry?: AbortSignal;
}

const FIRST_BACKOFF = 250;
const MAX_BACKOFF = 60_000;
const PATIENCE = 3_600_000;

/** A webhook that has passed the guard. HTTP and the filter are loaded only now. */
export async function openWebhook({ url }: WebhookRegistration, guard: Guard): Promise<Webhook> {
  const webhook = new (await import("./webhook.js")).Webhook(url, guard);
  await webhook.check();
  return webhook;
}

/** Posts a task's updates in order. True when nothing is left to do, and false if another should go on. */
export async function deliver(hook: WebhookRegistration, webhook: Webhook, errand: Errand): Promise<boolean> {
  try {
    for await (const update of errand.task.updates({ signal: errand.signal })) {
      if (update.index < errand.from) continue;
      for (const body of errand.format(update, hook)) {
        const outcome = await postUntilTaken(hook, webhook, errand, update.index, body);
        if (outcome !== "taken") return outcome === "given up";
      }
    }
    return true;
  } catch (error) {
    // Only a task that has expired is past help.
    return hasCode(error, "INVALID_ARGUMENT");
  } finally {
    webhook.close();
  }
}

async function postUntilTaken(
  hook: WebhookRegistration,
  webhook: Webhook,
  errand: Errand,
  index: number,
  body: string,
) {
  const since = Date.now();
  for (let tries = 0; await errand.claim(index); tries++) {
    const post = { task: hook.task, url: webhook.url, index, tries };
    let lasting = false;
    try {
      await webhookSpan(post, errand.trace, async (context, noteStatus) => {
        const status = await webhook.post({ ...hook.headers, ...context }, body, errand.signal);
        noteStatus(status);
        lasting = status < 500 && status !== 408 && status !== 429;
        if (status >= 300)
          throw new Error(`it answered ${status}${status < 400 ? ", and no redirect is followed" : ""}`);
      });
      return "taken";
    } catch (error) {
      if (errand.signal?.aborted) break;
      if (lasting || hasCode(error, "INVALID_ARGUMENT") || Date.now() - since > PATIENCE) {
        webhookReport.gaveUp(post, error);
        return "given up";
      }
      webhookReport.retrying(post, error);
    }
    await pause(Math.min(FIRST_BACKOFF * 2 ** tries, MAX_BACKOFF) * (1 + Math.random() / 4), errand.hurry);
    if (errand.hurry?.aborted) break;
  }
  return "left";
}
