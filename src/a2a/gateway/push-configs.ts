// A2A's push notification configurations. Each is stored for its caller, and registered as a webhook of its task.
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotFoundError } from "@a2a-js/sdk/errors";
import type { WebhookRegistration } from "../../exchange/storage/webhook-store.js";
import { checkedSecret, checkedUrl } from "../../tasks/webhook-registration.js";
import { quote } from "../../wire/errors.js";
import { checkName } from "../../wire/option-checks.js";
import { type ProtocolVersion, PUSH_FORMATS } from "../protocol/push-formats.js";
import type { CallerTask, CallerTasks } from "./caller-tasks.js";
import { digest } from "./digest.js";

type Config = a2a.TaskPushNotificationConfig;

const MAX_CONFIGS = 16;

/**
 * One caller's push configurations. The gateway's process posts the notifications, so that its list of allowed
 * addresses applies and not the agent's.
 */
export class PushConfigs {
  constructor(
    private readonly tasks: CallerTasks,
    private readonly version: ProtocolVersion,
  ) {}

  /**
   * Rejects a configuration that `add` would reject. It is called before a task is started, so that a bad one starts
   * nothing.
   */
  check(config: Config): Promise<void> {
    return this.tasks.caller.webhookDispatcher.check(this.#webhook("", "", config));
  }

  async add({ task, contextId }: CallerTask, given: Config): Promise<Config> {
    const { store, caller } = this.tasks;
    const config = { ...given, taskId: task.id, id: given.id || digest(given.url) };
    await this.check(config);
    const all = await this.list(task.id);
    const old = all.find(({ id }) => id === config.id);
    const json = a2a.TaskPushNotificationConfig.toJSON;
    if (old && digest(json(old)) === digest(json(config))) return config;
    if (!old && all.length >= MAX_CONFIGS) {
      throw new RequestMalformedError(`A task has at most ${MAX_CONFIGS} push configurations. Delete one.`);
    }
    const webhook = this.#webhook(task.id, contextId, config);
    if (old) await caller.webhookDispatcher.remove(webhook);
    await caller.webhookDispatcher.add(webhook);
    await store.setPush(task.id, config.id, { config: json(config) });
    return config;
  }

  async list(task: string): Promise<Config[]> {
    const stored = await this.tasks.store.pushes(task);
    return stored.map(({ config }) => a2a.TaskPushNotificationConfig.fromJSON(config as object));
  }

  async get(task: string, id: string): Promise<Config> {
    // In 0.3 the id may be left out.
    const config = (await this.list(task)).find((each) => each.id === id || (!id && this.version === "0.3"));
    if (config) return config;
    throw new TaskNotFoundError(`Task ${quote(task)} has no push configuration ${quote(id)}.`);
  }

  async remove(task: string, id: string): Promise<void> {
    const { store, caller, scope } = this.tasks;
    checkName("A push configuration's id", id);
    await caller.webhookDispatcher.remove({ task, id: digest(scope, id) });
    await store.removePush(task, id);
  }

  #webhook(task: string, contextId: string, { id, url, token, authentication }: Config): WebhookRegistration {
    if (id) checkName("A push configuration's id", id);
    const format = PUSH_FORMATS[this.version];
    const headers: WebhookRegistration["headers"] = { "content-type": format.contentType };
    if (token) headers["x-a2a-notification-token"] = checkedSecret("token", token);
    if (authentication?.credentials) {
      const { scheme, credentials } = authentication;
      headers.authorization = `${checkedSecret("authentication.scheme", scheme)} ${checkedSecret("authentication.credentials", credentials)}`;
    }
    const webhookId = digest(this.tasks.scope, id);
    return { task, id: webhookId, url: checkedUrl(url), headers, format: format.name, detail: contextId };
  }
}
