// Takes in a caller's message: it calls the skill that the message names, or answers the question of a task. A message
// that is sent again, to any gateway, starts no second task and answers no second question.
import { randomUUID } from "node:crypto";
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, UnsupportedOperationError } from "@a2a-js/sdk/errors";
import type { ActionDescription } from "../../agent/description.js";
import type { Handle } from "../../agent/handle.js";
import { withSettings } from "../../handle/handle-proxy.js";
import { isStream } from "../../runtime/dispatch/stream-writer.js";
import type { TaskClient } from "../../tasks/task-client.js";
import { hasCode, quote } from "../../wire/errors.js";
import { REFERENCE } from "../../wire/tags.js";
import { wantsMessage } from "../protocol/full-message.js";
import { fromProtocol, messageWith, textOf, toProtocol, valuesOf } from "../protocol/parts.js";
import type { ProtocolVersion } from "../protocol/push-formats.js";
import type { Message, Part } from "../types.js";
import { type CallerTask, type CallerTasks, currentView } from "./caller-tasks.js";
import { digest, unorderedDigest } from "./digest.js";
import type { ExposedAgent } from "./exposed-agent.js";
import type { StreamTaskAgent } from "./stream-task-agent.js";

/** Everything that is needed to serve one request. */
export interface RequestContext {
  agent: ExposedAgent;
  /** Whom the gateway authenticated, and the tasks of that caller at this agent. */
  user: string | undefined;
  tasks: CallerTasks;
  version: ProtocolVersion;
  /** Aborts when the caller hangs up, or when the grace of a closing gateway is over. */
  signal: AbortSignal;
  /** Aborts when the gateway begins to close. */
  closing: AbortSignal;
  /** The agent that turns a stream into a task. */
  streamAgent(): Promise<Handle<StreamTaskAgent>>;
  /** Records on the request's span which task it concerns. */
  noteTask(id: string): void;
}

/** The task that a message started or answered. `from` is the index of the first update to show to the sender. */
export interface AcceptedTask {
  own: CallerTask;
  from: number;
}

type SendRequest = a2a.SendMessageRequest & { message: a2a.Message };

export class MessageIntake {
  constructor(private readonly context: RequestContext) {}

  /** Calls a skill. Gives its answer, or the task that it has started. */
  async start(sent: SendRequest): Promise<a2a.Message | AcceptedTask> {
    const { agent, tasks, noteTask } = this.context;
    const { message } = sent;
    const skill = await agent.skill(message.metadata?.skill ?? sent.metadata?.skill);
    const identity = [tasks.scope, skill.name, a2a.Message.toJSON(message)];
    const id = digest(...identity);
    const contextId = message.contextId || digest(id);
    const full = wantsMessage(skill);
    const values = argumentsFor(skill, message.parts.map(fromProtocol));

    // A repeat is known in two ways. Once a gateway has seen the task, the store names it. Before that, the repeat
    // calls the skill again, and the agent finds the task by `id`.
    const sentKey = unorderedDigest(...identity);
    const earlier = await tasks.startedBy(sentKey);
    if (earlier) return this.#asItIsNow(earlier);
    const result = await this.#call(skill, id, contextId, full ? [this.#wholeMessage(sent, contextId)] : values);
    if (!isTask(result)) {
      return messageWith(result, { messageId: randomUUID(), contextId, taskId: "", role: a2a.Role.ROLE_AGENT });
    }
    const [known] = await Promise.all([tasks.find(result.id), tasks.store.setStartedTask(sentKey, result.id)]);
    if (known) return this.#asItIsNow(known);
    noteTask(result.id);
    const own = { task: tasks.caller.task(result.id), contextId, full, callerMessages: [] };
    // A message in a task's history must have a part.
    await tasks.record(own, 0, message.parts.length > 0 ? message : { ...message, parts: [toProtocol({ text: "" })] });
    return { own, from: 0 };
  }

  /** Answers the question of the task that the message names. */
  async reply(sent: SendRequest): Promise<AcceptedTask> {
    const { tasks, noteTask } = this.context;
    const { message } = sent;
    if (message.parts.length === 0) throw new RequestMalformedError("A reply needs at least one part.");
    const own = await tasks.open(message.taskId);
    noteTask(message.taskId);
    if (message.contextId && message.contextId !== own.contextId) {
      throw new RequestMalformedError(`Task ${quote(message.taskId)} belongs to another context.`);
    }
    const said = ({ messageId, parts }: a2a.Message) => [messageId, parts.map(a2a.Part.toJSON)];
    const isSame = (earlier: a2a.Message) =>
      earlier.messageId === message.messageId && unorderedDigest(said(earlier)) === unorderedDigest(said(message));
    if (own.callerMessages.some((earlier) => earlier.index > 0 && isSame(earlier.message))) return this.#asItIsNow(own);
    const values = valuesOf(message.parts.map(fromProtocol));
    const plain = values.length === 1 ? values[0] : values;
    // Another gateway may have passed this reply on and not recorded it yet. So the task itself drops a repeat.
    const index = await own.task
      .replyOnce(own.full ? this.#wholeMessage(sent, own.contextId) : plain, digest(...said(message)))
      .catch((error) => {
        throw hasCode(error, "INVALID_ARGUMENT") ? new UnsupportedOperationError(error.message) : error;
      });
    await tasks.record(own, index, message);
    return { own, from: index };
  }

  async #asItIsNow(own: CallerTask): Promise<AcceptedTask> {
    this.context.noteTask(own.task.id);
    return { own, from: (await currentView(own)).index };
  }

  async #call({ name, kind }: ActionDescription, id: string, contextId: string, args: unknown[]): Promise<unknown> {
    const { agent, signal, user, streamAgent } = this.context;
    const conversation = { contextId, caller: user };
    const target = agent.handleFor(conversation);
    // The id holds in the whole namespace, since a repeat may reach another stream agent or another member of a group.
    const named = { id, globalId: true };
    if (kind === "stream") {
      return withSettings(await streamAgent(), named).$call("read", agent.name, name, args, conversation);
    }
    const handle = withSettings(target, { ifOffline: "fail", ...(kind === "task" ? named : { signal, taskId: id }) });
    const result = await handle.$call(name, ...args);
    if (!isStream(result)) return result;
    await result[Symbol.asyncIterator]().return?.();
    throw new UnsupportedOperationError(`To stream over A2A, ${quote(name)} must itself be an async generator.`);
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
      ...(message.extensions.length > 0 && { extensions: message.extensions }),
    };
  }
}

/**
 * The arguments that a message's parts stand for. A2A demands a part even where a skill needs no argument. So such a
 * skill takes an empty text for none, and is also forgiven a message without parts.
 */
function argumentsFor({ input, parameters }: ActionDescription, parts: Part[]): unknown[] {
  if (input?.length === 0) return [];
  const { type, required = [] } = (input?.[0] ?? {}) as { type?: unknown; required?: string[] };
  const mayTakeText = type === undefined || [type].flat().includes("string");
  const isBlank = parts.length === 0 || (parts.length === 1 && parts[0]?.text === "" && !mayTakeText);
  if (isBlank && parameters?.every(({ optional }) => optional)) return [];
  if (isBlank && input?.length === 1 && type === "object" && required.length === 0) return [{}];
  if (parts.length > 0) return valuesOf(parts);
  throw new RequestMalformedError('A message needs at least one part. If there is nothing to say, send {"text": ""}.');
}

/** Not by `instanceof`, since the manager may be from another copy of the package. */
function isTask(value: unknown): value is TaskClient {
  return (value as Partial<TaskClient> | null | undefined)?.[REFERENCE]?.[0] === "Task";
}
