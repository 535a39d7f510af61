// Finds and records the tasks that one A2A caller has started at one agent. Everything is kept in NATS, so that any
// gateway can serve any request.
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotFoundError } from "@a2a-js/sdk/errors";
import { within } from "../../async/timers.js";
import { GatewayStore } from "../../exchange/storage/gateway-store.js";
import type { Caller } from "../../handle/caller.js";
import type { TaskClient } from "../../tasks/task-client.js";
import { quote } from "../../wire/errors.js";
import { checkName } from "../../wire/option-checks.js";
import { withNullData } from "../protocol/parts.js";
import { type HistoryMessage, TaskView } from "../protocol/task-view.js";

/** A task that belongs to the caller. */
export interface CallerTask {
  task: TaskClient;
  contextId: string;
  full: boolean;
  callerMessages: HistoryMessage[];
}

const LOOKUP_TIMEOUT = 2000;

/** A view of a task to which no update has been added yet. */
export function emptyView({ task, contextId, callerMessages }: CallerTask): TaskView {
  return new TaskView({ taskId: task.id, contextId }, callerMessages);
}

/** A view of a task with all its updates so far. */
export async function currentView(own: CallerTask): Promise<TaskView> {
  const view = emptyView(own);
  for await (const update of own.task.updatesSoFar()) view.add(update);
  if (view.index < 0) throw notFound(own.task.id);
  return view;
}

/** Refuses a history length that is neither absent nor a whole number from 0. */
export function checkHistoryLength(length: number | undefined): void {
  if (length === undefined || (Number.isInteger(length) && length >= 0)) return;
  throw new RequestMalformedError("historyLength must be a whole number from 0.");
}

function notFound(id: string): Error {
  return new TaskNotFoundError(`There is no task ${quote(id)}.`);
}

/** The tasks that one caller has started at one agent. Other callers' tasks are reported as not found. */
export class CallerTasks {
  readonly store: GatewayStore;

  constructor(
    readonly caller: Caller,
    readonly scope: string,
  ) {
    this.store = new GatewayStore(caller.exchange, scope);
  }

  async open(id: string): Promise<CallerTask> {
    checkName("A task's id", id);
    const own = await this.find(id);
    if (!own) throw notFound(id);
    return own;
  }

  async find(id: string): Promise<CallerTask | undefined> {
    const stored = await this.store.turns(id);
    if (!stored[0]) return undefined;
    const { contextId, full } = stored[0];
    // If one reply was sent to two gateways, both have recorded it. Keep one message for each index.
    const distinct = new Map(stored.map(({ index, message }) => [index, message]));
    const callerMessages = [...distinct].map(([index, json]) => {
      const message = a2a.Message.fromJSON(json as object);
      return { index, message: { ...message, parts: message.parts.map(withNullData) } };
    });
    return { task: this.caller.task(id), contextId, full, callerMessages };
  }

  /**
   * The task that the message with this hash has started, unless that has expired. A plain action must be callable while
   * the store can't be read, so then the message counts as new.
   */
  async startedBy(message: string): Promise<CallerTask | undefined> {
    const id = await within(LOOKUP_TIMEOUT, this.store.startedTask(message)).catch(() => {});
    const own = typeof id === "string" ? await this.find(id) : undefined;
    return own && (await own.task.lastUpdate()) && own;
  }

  /** Stores a message that the caller sent. Storing the first, at index 0, marks the task as this caller's. */
  async record(
    { task, contextId, full, callerMessages }: CallerTask,
    index: number,
    given: a2a.Message,
  ): Promise<void> {
    const message = { ...given, contextId, taskId: task.id };
    await this.store.addTurn(task.id, { contextId, full, index, message: a2a.Message.toJSON(message) }, index === 0);
    callerMessages.push({ index, message });
  }
}
