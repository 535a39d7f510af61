import { randomUUID } from "node:crypto";
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotCancelableError, UnsupportedOperationError } from "@a2a-js/sdk/errors";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";
import type { ActionDescription } from "../agent/description.js";
import type { Handle } from "../agent/handle.js";
import type { Caller } from "../handle/caller.js";
import { isStream } from "../runtime/dispatch/stream-writer.js";
import { TaskClient } from "../tasks/task-client.js";
import { isFinal } from "../tasks/updates.js";
import { hasCode, quote } from "../wire/errors.js";
import { checkName } from "../wire/option-checks.js";
import { CallerTasks, checkHistoryLength, currentView, digest, emptyView, type OwnTask } from "./caller-tasks.js";
import type { ExposedAgent } from "./exposed-agent.js";
import { wantsMessage } from "./full-message.js";
import { fromProtocol, messageWith, textOf, valuesOf } from "./parts.js";
import { Pushes } from "./pushes.js";
import type { Relay } from "./relay.js";
import type { Event, TaskView } from "./task-view.js";
import type { Message } from "./types.js";

/** All that one request is served with. */
export interface Visit {
  agent: ExposedAgent;
  caller: Caller;
  /** Whom the gateway authenticated. */
  user: string | undefined;
  /** Aborts when the request's connection closes. */
  signal: AbortSignal;
  card(): Promise<a2a.AgentCard>;
  relay(): Promise<Handle<Relay>>;
  noteTask(id: string): void;
}

type Push = a2a.TaskPushNotificationConfig;
type Sent = a2a.SendMessageRequest & { message: a2a.Message };

/** A task that a message has reached, and the index of the first update that is news to its sender. */
interface Reached {
  own: OwnTask;
  from: number;
}

/** The protocol's methods, for one request. It keeps nothing itself, so any gateway can serve the next. */
export class Handler implements A2ARequestHandler {
  readonly #tasks: CallerTasks;
  readonly #pushes: Pushes;

  constructor(private readonly visit: Visit) {
    this.#tasks = new CallerTasks(visit.caller, digest(visit.agent.name, visit.user));
    this.#pushes = new Pushes(this.#tasks);
  }

  getAgentCard(): Promise<a2a.AgentCard> {
    return this.visit.card();
  }

  async getAuthenticatedExtendedAgentCard(): Promise<a2a.AgentCard> {
    throw new UnsupportedOperationError("This agent has no extended card.");
  }

  async sendMessage(request: a2a.SendMessageRequest): Promise<a2a.Message | a2a.Task> {
    const reached = await this.#accept(request);
    if ("messageId" in reached) return reached;
    const { historyLength, returnImmediately } = request.configuration ?? {};
    const view = emptyView(reached.own);
    for await (const _event of this.#follow(reached, view)) if (returnImmediately || view.isAtRest) break;
    return view.task(historyLength);
  }

  async *sendMessageStream(request: a2a.SendMessageRequest): AsyncGenerator<a2a.StreamResponse, void, undefined> {
    const reached = await this.#accept(request);
    if ("messageId" in reached) return void (yield { payload: { $case: "message", value: reached } });
    const view = emptyView(reached.own);
    for await (const events of this.#follow(reached, view, request.configuration?.historyLength)) {
      for (const payload of events) yield { payload };
      if (view.isAtRest) return;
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

  async createTaskPushNotificationConfig(config: Push): Promise<Push> {
    return this.#pushes.add(await this.#open(config.taskId), config);
  }

  async getTaskPushNotificationConfig({ taskId, id }: a2a.GetTaskPushNotificationConfigRequest): Promise<Push> {
    await this.#open(taskId);
    return this.#pushes.get(taskId, id);
  }

  async listTaskPushNotificationConfigs({
    taskId,
  }: a2a.ListTaskPushNotificationConfigsRequest): Promise<a2a.ListTaskPushNotificationConfigsResponse> {
    await this.#open(taskId);
    return { configs: await this.#pushes.list(taskId), nextPageToken: "" };
  }

  async deleteTaskPushNotificationConfig({ taskId, id }: a2a.DeleteTaskPushNotificationConfigRequest) {
    await this.#open(taskId);
    await this.#pushes.remove(taskId, id);
  }

  async #open(id: string): Promise<OwnTask> {
    const own = await this.#tasks.open(id);
    this.visit.noteTask(id);
    return own;
  }

  /** The task as it was at `from`, and then the events of each update. */
  async *#follow({ own, from }: Reached, view: TaskView, historyLength?: number): AsyncGenerator<Event[]> {
    let begun = false;
    for await (const update of own.task.updates({ signal: this.visit.signal })) {
      const events = view.add(update);
      if (update.index < from) continue;
      yield begun ? events : [{ $case: "task", value: view.task(historyLength) }];
      begun = true;
    }
  }

  async #accept(request: a2a.SendMessageRequest): Promise<a2a.Message | Reached> {
    const { message, configuration } = request;
    if (!message) throw new RequestMalformedError("The request needs a message.");
    if (message.role !== a2a.Role.ROLE_USER) throw new RequestMalformedError("message.role must be ROLE_USER.");
    checkName("message.messageId", message.messageId);
    if (message.contextId) checkName("message.contextId", message.contextId);
    checkHistoryLength(configuration?.historyLength);
    this.visit.agent.checkParts(message.parts);
    const push = configuration?.taskPushNotificationConfig;
    if (push) await this.#pushes.check(push);
    const reached = await (message.taskId
      ? this.#reply({ ...request, message })
      : this.#start({ ...request, message }));
    if (push && "own" in reached) await this.#pushes.add(reached.own, push);
    return reached;
  }

  async #start(sent: Sent): Promise<a2a.Message | Reached> {
    const { message } = sent;
    const skill = await this.visit.agent.skill(message.metadata?.skill ?? sent.metadata?.skill);
    // A message that is sent again, to any gateway, names the same task.
    const id = digest(this.#tasks.scope, skill.name, a2a.Message.toJSON(message));
    const contextId = message.contextId || digest(id);
    const full = wantsMessage(skill);
    const values = skill.input?.length === 0 ? [] : valuesOf(message.parts.map(fromProtocol));
    const result = await this.#call(skill, id, full ? [this.#inFull(sent, contextId)] : values);
    if (!(result instanceof TaskClient)) {
      return messageWith(result, { messageId: randomUUID(), contextId, taskId: "", role: a2a.Role.ROLE_AGENT });
    }
    this.visit.noteTask(result.id);
    const known = await this.#tasks.find(result.id);
    if (known) return { own: known, from: (await currentView(known)).index };
    const own = { task: this.visit.caller.task(result.id), contextId, full, turns: [] };
    await this.#tasks.record(own, 0, message);
    return { own, from: 0 };
  }

  async #call({ name, kind }: ActionDescription, id: string, args: unknown[]): Promise<unknown> {
    const { agent, signal } = this.visit;
    if (kind === "stream") return (await this.visit.relay()).$with({ id }).read(agent.name, name, args);
    const handle = agent.handle.$with({ ifOffline: "fail", ...(kind === "task" ? { id } : { signal }) });
    const result = await handle.$call(name, ...args);
    if (!isStream(result)) return result;
    await result[Symbol.asyncIterator]().return?.();
    throw new UnsupportedOperationError(`To stream over A2A, ${quote(name)} must itself be an async generator.`);
  }

  async #reply(sent: Sent): Promise<Reached> {
    const { message } = sent;
    const own = await this.#open(message.taskId);
    if (message.contextId && message.contextId !== own.contextId) {
      throw new RequestMalformedError(`Task ${quote(message.taskId)} belongs to another context.`);
    }
    const said = ({ messageId, parts }: a2a.Message) => digest(messageId, parts.map(a2a.Part.toJSON));
    const key = said(message);
    const isRepeat = own.turns.some((turn) => turn.index > 0 && said(turn.message) === key);
    if (isRepeat) return { own, from: (await currentView(own)).index };
    const values = valuesOf(message.parts.map(fromProtocol));
    const plain = values.length === 1 ? values[0] : values;
    // Another gateway may have passed this message on and not recorded it yet. Only the task knows.
    const index = await own.task.replyOnce(own.full ? this.#inFull(sent, own.contextId) : plain, key).catch((error) => {
      throw hasCode(error, "INVALID_ARGUMENT") ? new UnsupportedOperationError(error.message) : error;
    });
    await this.#tasks.record(own, index, message);
    return { own, from: index };
  }

  #inFull({ message, metadata, configuration }: Sent, contextId: string): Message {
    const parts = message.parts.map(fromProtocol);
    return {
      messageId: message.messageId,
      contextId,
      caller: this.visit.user,
      text: textOf(parts, "\n"),
      parts,
      metadata: { ...metadata, ...message.metadata },
      referenceTaskIds: message.referenceTaskIds,
      acceptedOutputModes: configuration?.acceptedOutputModes ?? [],
    };
  }
}
