// Finds, records and lists the tasks that one A2A caller has started at one agent. Everything is kept in NATS, so that
// any gateway can serve any request.
import { createHash } from "node:crypto";
import * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotFoundError } from "@a2a-js/sdk/errors";
import { GatewayStore } from "../../exchange/storage/gateway-store.js";
import type { Caller } from "../../handle/caller.js";
import type { TaskClient } from "../../tasks/task-client.js";
import { quote } from "../../wire/errors.js";
import { checkName } from "../../wire/option-checks.js";
import { type HistoryMessage, protocolState, TaskView } from "../protocol/task-view.js";

interface StoredHistoryMessage {
  contextId: string;
  /** Whether the task declared `fullMessage`, and so gets each reply as a whole message. */
  full: boolean;
  /** The index of the task update that this message became. */
  index: number;
  message: unknown;
}

/** A task that belongs to the caller. */
export interface CallerTask {
  task: TaskClient;
  contextId: string;
  full: boolean;
  callerMessages: HistoryMessage[];
}

const DEFAULT_PAGE = 50;
const MAX_PAGE = 100;

/** A hash of these values. Ids are made with it, so that every gateway derives the same ones. */
export function digest(...texts: unknown[]): string {
  return createHash("sha256").update(JSON.stringify(texts)).digest("hex").slice(0, 32);
}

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
  readonly store: GatewayStore<StoredHistoryMessage, { config: unknown }>;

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
    const callerMessages = [...distinct].map(([index, message]) => ({
      index,
      message: a2a.Message.fromJSON(message as object),
    }));
    return { task: this.caller.task(id), contextId, full, callerMessages };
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

  /** Lists tasks, most recently updated first. A page's token is the sort key of its last task. */
  async list(query: a2a.ListTasksRequest): Promise<a2a.ListTasksResponse> {
    const { pageSize = DEFAULT_PAGE, pageToken, historyLength } = query;
    const since = query.statusTimestampAfter ? Date.parse(query.statusTimestampAfter) : 0;
    const refuse = (fault: boolean, message: string) => {
      if (fault) throw new RequestMalformedError(message);
    };
    refuse(!Number.isInteger(pageSize) || pageSize < 1 || pageSize > MAX_PAGE, `pageSize must be 1 to ${MAX_PAGE}.`);
    refuse(Number.isNaN(since), "statusTimestampAfter must be an ISO 8601 time.");
    refuse(query.status < 0, "status must be a state, such as TASK_STATE_WORKING.");
    refuse(!/^(\d{15}\.[\da-f]{32})?$/.test(pageToken), "pageToken must be the nextPageToken of an earlier answer.");
    checkHistoryLength(historyLength);

    const matches: { id: string; sortKey: string }[] = [];
    const ids = (await this.store.tasks()).values();
    const findMatches = async () => {
      for (const id of ids) {
        if (query.contextId && (await this.find(id))?.contextId !== query.contextId) continue;
        const last = await this.caller.task(id).lastUpdate();
        if (!last || last.time.getTime() < since) continue;
        if (query.status && protocolState(last.state) !== query.status) continue;
        matches.push({ id, sortKey: `${String(last.time.getTime()).padStart(15, "0")}.${digest(id)}` });
      }
    };
    await Promise.all(Array.from({ length: 16 }, findMatches));
    const rest = matches.filter(({ sortKey }) => !pageToken || sortKey < pageToken);
    const page = rest.sort((one, other) => (one.sortKey < other.sortKey ? 1 : -1)).slice(0, pageSize);
    const tasks: a2a.Task[] = [];
    for (const { id } of page) {
      try {
        const task = (await currentView(await this.open(id))).task(historyLength);
        tasks.push(query.includeArtifacts ? task : { ...task, artifacts: [] });
      } catch (error) {
        // It has expired since it was matched.
        if (!(error instanceof TaskNotFoundError)) throw error;
      }
    }
    const nextPageToken = rest.length > pageSize ? (page.at(-1)?.sortKey as string) : "";
    return { tasks, nextPageToken, pageSize, totalSize: matches.length };
  }
}
