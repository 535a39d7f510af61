// Implements the methods of A2A with calls and tasks of a Lyceum agent.

import { randomUUID } from "node:crypto";
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotCancelableError, UnsupportedOperationError } from "@a2a-js/sdk/errors";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";
import type { ActionDescription } from "../../agent/description.js";
import type { Handle } from "../../agent/handle.js";
import type { Caller } from "../../handle/caller.js";
import { withSettings } from "../../handle/handle-proxy.js";
import { isStream } from "../../runtime/dispatch/stream-writer.js";
import type { TaskClient } from "../../tasks/task-client.js";
import { isFinal } from "../../tasks/updates.js";
import { hasCode, quote } from "../../wire/errors.js";
import { checkName } from "../../wire/option-checks.js";
import { REFERENCE } from "../../wire/tags.js";
import { wantsMessage } from "../protocol/full-message.js";
import { fromProtocol, messageWith, textOf, valuesOf } from "../protocol/parts.js";
import type { StreamEvent, TaskView } from "../protocol/task-view.js";
import type { Message } from "../types.js";
import { type CallerTask, CallerTasks, checkHistoryLength, currentView, digest, emptyView } from "./caller-tasks.js";
import type { ExposedAgent } from "./exposed-agent.js";
import { PushConfigs } from "./push-configs.js";
import type { StreamTaskAgent } from "./stream-task-agent.js";

/** Everything that is needed to serve one request. */
export interface RequestContext {
  agent: ExposedAgent;
  caller: Caller;
  /** Whom the gateway authenticated. */
  user: string | undefined;
  /** Aborts when the request's connection closes. */
  signal: AbortSignal;
  card(): Promise<a2a.AgentCard>;
  /** The agent that turns a stream into a task. */
  streamAgent(): Promise<Handle<StreamTaskAgent>>;
  /** Records on the request's span which task it concerns. */
  noteTask(id: string): void;
}

type PushConfig = a2a.TaskPushNotificationConfig;
type SendRequest = a2a.SendMessageRequest & { message: a2a.Message };

/** The task that a message started or answered. `from` is the index of the first update to show to the sender. */
interface AcceptedTask {
  own: CallerTask;
  from: number;
}

/** The protocol's methods, for one request. It keeps nothing itself, so any gateway can serve the next. */
export class GatewayRequestHandler implements A2ARequestHandler {
  readonly #tasks: CallerTasks;
  readonly #pushConfigs: PushConfigs;

  constructor(private readonly context: RequestContext) {
    this.#tasks = new CallerTasks(context.caller, digest(context.agent.name, context.user));
    this.#pushConfigs = new PushConfigs(this.#tasks);
  }

  getAgentCard(): Promise<a2a.AgentCard> {
    return this.context.card();
  }

  async getAuthenticatedExtendedAgentCard(): Promise<a2a.AgentCard> {
    throw new UnsupportedOperationError("This agent has no extended card.");
  }

  async sendMessage(request: a2a.SendMessageRequest): Promise<a2a.Message | a2a.Task> {
    const accepted = await this.#accept(request);
    if ("messageId" in accepted) return accepted;
    const { historyLength, returnImmediately } = request.configuration ?? {};
    const view = emptyView(accepted.own);
    for await (const _event of this.#follow(accepted, view)) if (returnImmediately || view.isEndedOrAsking) break;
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
    for await (const events of this.#follow({ own, from: index }, emptyView(own))) {
      for (const payload of events) yield { payload };
    }
  }

  async getTask({ id, historyLength }: a2a.GetTaskRequest): Promise<a2a.Task> {
    checkHistoryLength(historyLength);
    return (await currentView(await this.#open(id))).task(historyLength);
  }

  listTasks(query: a2a.ListTasksRequest): Promise<a2a.ListTasksResponse> {
    return this.#tasks.list(query);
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
    const own = await this.#tasks.open(id);
    this.context.noteTask(id);
    return own;
  }

  /** Yields a snapshot of the task as of the update `from`, and then the events of each later update. */
  async *#follow({ own, from }: AcceptedTask, view: TaskView, historyLength?: number): AsyncGenerator<StreamEvent[]> {
    let begun = false;
    for await (const update of own.task.updates({ signal: this.context.signal })) {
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
    const accepted = await (message.taskId
      ? this.#reply({ ...request, message })
      : this.#start({ ...request, message }));
    if (push && "own" in accepted) await this.#pushConfigs.add(accepted.own, push);
    return accepted;
  }

  async #start(sent: SendRequest): Promise<a2a.Message | AcceptedTask> {
    const { message } = sent;
    const skill = await this.context.agent.skill(message.metadata?.skill ?? sent.metadata?.skill);
    // A message that is sent again, to any gateway, names the same task.
    const id = digest(this.#tasks.scope, skill.name, a2a.Message.toJSON(message));
    const contextId = message.contextId || digest(id);
    const full = wantsMessage(skill);
    const values = skill.input?.length === 0 ? [] : valuesOf(message.parts.map(fromProtocol));
    const result = await this.#call(skill, id, contextId, full ? [this.#wholeMessage(sent, contextId)] : values);
    if (!isTask(result)) {
      return messageWith(result, { messageId: randomUUID(), contextId, taskId: "", role: a2a.Role.ROLE_AGENT });
    }
    this.context.noteTask(result.id);
    const known = await this.#tasks.find(result.id);
    if (known) return { own: known, from: (await currentView(known)).index };
    const own = { task: this.context.caller.task(result.id), contextId, full, callerMessages: [] };
    await this.#tasks.record(own, 0, message);
    return { own, from: 0 };
  }

  async #call({ name, kind }: ActionDescription, id: string, contextId: string, args: unknown[]): Promise<unknown> {
    const { agent, signal, user } = this.context;
    const conversation = { contextId, caller: user };
    const target = agent.handleFor(conversation);
    // A message that is sent again may reach another gateway's stream agent, or another member of a group.
    const named = { id, globalId: true };
    if (kind === "stream")
      return withSettings(await this.context.streamAgent(), named).$call("read", agent.name, name, args, conversation);
    const handle = withSettings(target, { ifOffline: "fail", ...(kind === "task" ? named : { signal }) });
    const result = await handle.$call(name, ...args);
    if (!isStream(result)) return result;
    await result[Symbol.asyncIterator]().return?.();
    throw new UnsupportedOperationError(`To stream over A2A, ${quote(name)} must itself be an async generator.`);
  }

  async #reply(sent: SendRequest): Promise<AcceptedTask> {
    const { message } = sent;
    const own = await this.#open(message.taskId);
    if (message.contextId && message.contextId !== own.contextId) {
      throw new RequestMalformedError(`Task ${quote(message.taskId)} belongs to another context.`);
    }
    const said = ({ messageId, parts }: a2a.Message) => digest(messageId, parts.map(a2a.Part.toJSON));
    const key = said(message);
    const isRepeat = own.callerMessages.some((earlier) => earlier.index > 0 && said(earlier.message) === key);
    if (isRepeat) return { own, from: (await currentView(own)).index };
    const values = valuesOf(message.parts.map(fromProtocol));
    const plain = values.length === 1 ? values[0] : values;
    // Another gateway may have passed this reply on and not recorded it yet. So the task itself drops a repeat, by
    // `key`.
    const index = await own.task
      .replyOnce(own.full ? this.#wholeMessage(sent, own.contextId) : plain, key)
      .catch((error) => {
        throw hasCode(error, "INVALID_ARGUMENT") ? new UnsupportedOperationError(error.message) : error;
      });
    await this.#tasks.record(own, index, message);
    return { own, from: index };
  }

  #wholeMessage({ message, metadata, configuration }: SendRequest, contextId: string): Message {
    const parts = message.parts.map(fromProtocol);
    return {
      messageId: message.messageId,
      contextId,
      caller: this.context.user,
      text: textOf(parts, "\n"),
      parts,
      metadata: { ...metadata, ...message.metadata },
      referenceTaskIds: message.referenceTaskIds,
      acceptedOutputModes: configuration?.acceptedOutputModes ?? [],
    };
  }
}

/** Not by `instanceof`, since the manager may be from another copy of the package. */
function isTask(value: unknown): value is TaskClient {
  return (value as Partial<TaskClient> | null | undefined)?.[REFERENCE]?.[0] === "Task";
}
