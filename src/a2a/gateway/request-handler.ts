// Implements the methods of A2A with calls and tasks of a Lyceum agent.

import * as a2a from "@a2a-js/sdk";
import {
  A2AError,
  ExtendedAgentCardNotConfiguredError,
  RequestMalformedError,
  TaskNotCancelableError,
  UnsupportedOperationError,
} from "@a2a-js/sdk/errors";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";
import { onAbort } from "../../async/timers.js";
import { isFinal } from "../../tasks/updates.js";
import { quote } from "../../wire/errors.js";
import { checkName } from "../../wire/option-checks.js";
import { withNullData } from "../protocol/parts.js";
import type { StreamEvent, TaskView } from "../protocol/task-view.js";
import { STREAMING_CARD } from "./bindings.js";
import { type CallerTask, checkHistoryLength, currentView, emptyView } from "./caller-tasks.js";
import type { TaskListing } from "./listing/task-listing.js";
import { type AcceptedTask, MessageIntake, type RequestContext } from "./message-intake.js";
import { PushConfigs } from "./push-configs.js";

type PushConfig = a2a.TaskPushNotificationConfig;

/** The error for a request that a closing gateway can't finish. */
export function closingError(): A2AError {
  const message = "The gateway is shutting down. Send the request again, or read the task by its id.";
  return new A2AError({ message, metadata: { code: "CLOSED" } });
}

/** The protocol's methods, for one request. It keeps nothing itself, so any gateway can serve the next. */
export class GatewayRequestHandler implements A2ARequestHandler {
  readonly #pushConfigs: PushConfigs;

  constructor(
    private readonly context: RequestContext,
    private readonly listing: TaskListing,
  ) {
    this.#pushConfigs = new PushConfigs(context.tasks, context.version);
  }

  /** Only the SDK calls this. The real card would need the agent, and a task can be followed without it. */
  async getAgentCard(): Promise<a2a.AgentCard> {
    return STREAMING_CARD;
  }

  async getAuthenticatedExtendedAgentCard(): Promise<a2a.AgentCard> {
    const Refusal = this.context.version === "0.3" ? ExtendedAgentCardNotConfiguredError : UnsupportedOperationError;
    throw new Refusal("This agent has no extended card.");
  }

  async sendMessage(request: a2a.SendMessageRequest): Promise<a2a.Message | a2a.Task> {
    const accepted = await this.#accept(request);
    if ("messageId" in accepted) return accepted;
    const { historyLength, returnImmediately } = request.configuration ?? {};
    const view = emptyView(accepted.own);
    try {
      for await (const _event of this.#follow(accepted, view)) if (returnImmediately || view.isEndedOrAsking) break;
    } catch (error) {
      // When the gateway can wait no longer, the caller needs the task's id, to go on at another gateway.
      if (!this.context.signal.aborted || view.index < accepted.from) throw error;
    }
    return view.task(historyLength);
  }

  async *sendMessageStream(request: a2a.SendMessageRequest): AsyncGenerator<a2a.StreamResponse, void, undefined> {
    const accepted = await this.#accept(request);
    if ("messageId" in accepted) return void (yield { payload: { $case: "message", value: accepted } });
    const view = emptyView(accepted.own);
    for await (const events of this.#follow(accepted, view, request.configuration?.historyLength)) {
      for (const payload of events) yield { payload };
      if (view.isEndedOrAsking) return;
    }
  }

  async *resubscribe({ id }: a2a.SubscribeToTaskRequest): AsyncGenerator<a2a.StreamResponse, void, undefined> {
    const own = await this.#open(id);
    const { state, index } = await currentView(own);
    if (isFinal(state)) throw new UnsupportedOperationError(`Task ${quote(id)} is ${state}. Read it with GetTask.`);
    const { signal, closing } = this.context;
    const view = emptyView(own);
    const stop = new AbortController();
    // A question may stay open for days, so a closing gateway does not spend its grace on one.
    const stopIfIdle = () => (signal.aborted || (closing.aborted && view.isAsking)) && stop.abort();
    const unlistens = [signal, closing].map((each) => onAbort(each, stopIfIdle));
    try {
      for await (const events of this.#follow({ own, from: index }, view, undefined, stop.signal)) {
        for (const payload of events) yield { payload };
        stopIfIdle();
      }
    } catch (error) {
      throw stop.signal.aborted ? closingError() : error;
    } finally {
      for (const unlisten of unlistens) unlisten();
    }
  }

  async getTask({ id, historyLength }: a2a.GetTaskRequest): Promise<a2a.Task> {
    checkHistoryLength(historyLength);
    return (await currentView(await this.#open(id))).task(historyLength);
  }

  listTasks(query: a2a.ListTasksRequest): Promise<a2a.ListTasksResponse> {
    return this.listing.list(this.context.tasks, query);
  }

  async cancelTask({ id }: a2a.CancelTaskRequest): Promise<a2a.Task> {
    const own = await this.#open(id);
    if (await own.task.lastUpdate()) await own.task.cancel();
    const view = await currentView(own);
    if (view.state !== "canceled") throw new TaskNotCancelableError(`Task ${quote(id)} is already ${view.state}.`);
    return view.task();
  }

  async createTaskPushNotificationConfig(config: PushConfig): Promise<PushConfig> {
    return this.#pushConfigs.add(await this.#open(config.taskId), config);
  }

  async getTaskPushNotificationConfig({ taskId, id }: a2a.GetTaskPushNotificationConfigRequest): Promise<PushConfig> {
    await this.#open(taskId);
    return this.#pushConfigs.get(taskId, id);
  }

  async listTaskPushNotificationConfigs({
    taskId,
  }: a2a.ListTaskPushNotificationConfigsRequest): Promise<a2a.ListTaskPushNotificationConfigsResponse> {
    await this.#open(taskId);
    return { configs: await this.#pushConfigs.list(taskId), nextPageToken: "" };
  }

  async deleteTaskPushNotificationConfig({ taskId, id }: a2a.DeleteTaskPushNotificationConfigRequest) {
    await this.#open(taskId);
    await this.#pushConfigs.remove(taskId, id);
  }

  async #open(id: string): Promise<CallerTask> {
    const own = await this.context.tasks.open(id);
    this.context.noteTask(id);
    return own;
  }

  /** Yields a snapshot of the task as of the update `from`, and then the events of each later update. */
  async *#follow(
    { own, from }: AcceptedTask,
    view: TaskView,
    historyLength?: number,
    signal = this.context.signal,
  ): AsyncGenerator<StreamEvent[]> {
    let begun = false;
    for await (const update of own.task.updates({ signal })) {
      const events = view.add(update);
      if (update.index < from) continue;
      yield begun ? events : [{ $case: "task", value: view.task(historyLength) }];
      begun = true;
    }
  }

  async #accept(request: a2a.SendMessageRequest): Promise<a2a.Message | AcceptedTask> {
    const { message, configuration } = request;
    if (!message) throw new RequestMalformedError("The request needs a message.");
    if (message.role !== a2a.Role.ROLE_USER) throw new RequestMalformedError("message.role must be ROLE_USER.");
    checkName("message.messageId", message.messageId);
    if (message.contextId) checkName("message.contextId", message.contextId);
    checkHistoryLength(configuration?.historyLength);
    this.context.agent.checkParts(message.parts);
    const push = configuration?.taskPushNotificationConfig;
    if (push) await this.#pushConfigs.check(push);
    const sent = { ...request, message: { ...message, parts: message.parts.map(withNullData) } };
    const intake = new MessageIntake(this.context);
    const accepted = await (message.taskId ? intake.reply(sent) : intake.start(sent));
    if ("messageId" in accepted) return accepted;
    if (!message.taskId) this.listing.taskStarted(this.context.tasks);
    if (push) await this.#pushConfigs.add(accepted.own, push);
    return accepted;
  }
}
