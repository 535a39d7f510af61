// Posts one task's updates to one webhook, in order, and retries each post until it is accepted or given up.
import type { Task } from "../agent/task.js";
import { type Backoff, backoffDelay } from "../async/backoff.js";
import { pause } from "../async/timers.js";
import type { WebhookRegistration } from "../exchange/storage/webhook-store.js";
import { webhookReport, webhookSpan } from "../telemetry/webhook-trace.js";
import type { Headers } from "../wire/envelope.js";
import { hasCode } from "../wire/errors.js";
import type { Webhook, WebhookPolicy } from "./webhook.js";
import type { WebhookFormat } from "./webhook-registration.js";

/** What a delivery needs besides the webhook. */
export interface Delivery {
  task: Pick<Task, "updates">;
  format: WebhookFormat;
  /** The trace context of the call that started the task. */
  trace: Headers | undefined;
  /** The index of the first update to post. */
  from: number;
  /** Records that this update is next. False means that the delivery has been removed or taken over. */
  claim(index: number): Promise<boolean>;
  /** Ends the delivery at once. */
  signal?: AbortSignal;
  /** Lets the delivery go on while posts succeed, and ends it where it would wait for a retry. */
  stopRetrying?: AbortSignal;
}

const RETRY_BACKOFF: Backoff = { first: 250, max: 60_000, jitter: 0.25 };
/** For how many milliseconds one post is retried. */
const RETRY_PERIOD = 3_600_000;

/** Checks the address, and gives the webhook. The HTTP modules are loaded only here, since most programs never post. */
export async function openWebhook({ url }: WebhookRegistration, policy: WebhookPolicy): Promise<Webhook> {
  const webhook = new (await import("./webhook.js")).Webhook(url, policy);
  await webhook.check();
  return webhook;
}

/** Gives true when nothing is left to post, and false if the delivery was interrupted and should be taken up again. */
export async function deliver(
  registration: WebhookRegistration,
  webhook: Webhook,
  delivery: Delivery,
): Promise<boolean> {
  try {
    const updates = delivery.task.updates({ signal: delivery.signal });
    for await (const { index, body } of delivery.format(updates, registration, delivery.from)) {
      const outcome = await postWithRetries(registration, webhook, delivery, index, body);
      if (outcome !== "accepted") return outcome === "given up";
    }
    return true;
  } catch (error) {
    // This code means that the task has expired, so nobody can post its updates.
    return hasCode(error, "INVALID_ARGUMENT");
  } finally {
    webhook.close();
  }
}

async function postWithRetries(
  registration: WebhookRegistration,
  webhook: Webhook,
  delivery: Delivery,
  index: number,
  body: string,
) {
  const since = Date.now();
  for (let tries = 0; await delivery.claim(index); tries++) {
    const post = { task: registration.task, url: webhook.url, index, tries };
    let permanent = false;
    try {
      await webhookSpan(post, delivery.trace, async (context, noteStatus) => {
        const status = await webhook.post({ ...registration.headers, ...context }, body, delivery.signal);
        noteStatus(status);
        permanent = status < 500 && status !== 408 && status !== 429;
        if (status >= 300)
          throw new Error(`it answered ${status}${status < 400 ? ", and no redirect is followed" : ""}`);
      });
      return "accepted";
    } catch (error) {
      if (delivery.signal?.aborted) break;
      if (permanent || hasCode(error, "INVALID_ARGUMENT") || Date.now() - since > RETRY_PERIOD) {
        webhookReport.gaveUp(post, error);
        return "given up";
      }
      webhookReport.retrying(post, error);
    }
    await pause(backoffDelay(RETRY_BACKOFF, tries), delivery.stopRetrying);
    if (delivery.stopRetrying?.aborted) break;
  }
  return "interrupted";
}
