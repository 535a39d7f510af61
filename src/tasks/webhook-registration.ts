// Turns the options of `task.notify()` into a checked webhook registration, and defines what is posted for it.
import { createHash } from "node:crypto";
import type { NotifyOptions, TaskUpdate } from "../agent/task.js";
import type { WebhookRegistration } from "../exchange/storage/webhook-store.js";
import { LyceumError, messageOf } from "../wire/errors.js";
import { toJson } from "../wire/json.js";
import { checkKeys } from "../wire/option-checks.js";

/**
 * Turns a task's updates into the bodies to post, each with the index of its update. The updates before `from` have been
 * posted already. A format gets them all the same, since a body may depend on what came before.
 */
export type WebhookFormat = (
  updates: AsyncIterable<TaskUpdate>,
  registration: WebhookRegistration,
  from: number,
) => AsyncIterable<{ index: number; body: string }>;

const MAX_LENGTH = 4096;

/** The webhook that `notify` asks for. Asking twice for the same gives the same id. */
export function webhookRegistrationFor(task: string, options: NotifyOptions): WebhookRegistration {
  checkKeys("notify()", typeof options === "object" ? (options ?? {}) : {}, ["url", "token"]);
  const url = checkedUrl(options?.url);
  const { token } = options;
  const headers: WebhookRegistration["headers"] = { "content-type": "application/json" };
  if (token !== undefined) headers.authorization = `Bearer ${checkedSecret("A webhook's token", token)}`;
  const id = createHash("sha256").update(`${url} ${token}`).digest("hex").slice(0, 24);
  return { task, id, url, headers, format: "lyceum" };
}

/** The URL as text. Its error does not repeat it, since URLs often hold secrets. */
export function checkedUrl(given: unknown, what = "A webhook's url"): string {
  const url = URL.canParse(String(given)) ? new URL(String(given)) : undefined;
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password && url.href.length <= MAX_LENGTH) {
    return url.href;
  }
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `${what} must be an http or https URL of up to ${MAX_LENGTH} characters, with no user or password in it.`,
  );
}

/** Text that can go in a header. */
export function checkedSecret(what: string, secret: unknown): string {
  if (typeof secret === "string" && secret.length <= MAX_LENGTH && /^[ -~]+$/.test(secret)) return secret;
  throw new LyceumError("INVALID_ARGUMENT", `${what} must be 1 to ${MAX_LENGTH} printable ASCII characters.`);
}

/** What `notify` posts: each update as JSON, with its task's id. */
export const plainFormat: WebhookFormat = async function* (updates, { task }, from) {
  for await (const update of updates) {
    if (update.index >= from) yield { index: update.index, body: plainBody(task, update) };
  }
};

function plainBody(task: string, update: TaskUpdate): string {
  try {
    return toJson({ task, ...update });
  } catch (error) {
    const { index, time, state } = update;
    return toJson({ task, index, time, state, omitted: messageOf(error) });
  }
}
