// Answers `ListTasks` from the indexes of callers' tasks, and keeps those up to date as tasks are started.
import type * as a2a from "@a2a-js/sdk";
import { RequestMalformedError, TaskNotFoundError } from "@a2a-js/sdk/errors";
import type { TaskState } from "../../../agent/task.js";
import { gatewayReport } from "../../../telemetry/a2a-trace.js";
import { untraced } from "../../../telemetry/spans.js";
import { hasCode } from "../../../wire/errors.js";
import { stateNamed } from "../../protocol/task-view.js";
import { type CallerTasks, checkHistoryLength, currentView } from "../caller-tasks.js";
import { forEachAtOnce, TaskIndex } from "./task-index.js";

const DEFAULT_PAGE = 50;
const MAX_PAGE = 100;
/** An index that has served no listing for this many milliseconds leaves memory. */
const MAX_IDLE = 3_600_000;
/** An index catches up after one in this many new tasks. Chance decides, so that no count is kept for each caller. */
const TASKS_PER_UPDATE = 32;

export class TaskListing {
  /** By scope, the longest unused first. */
  readonly #indexes = new Map<string, { index: TaskIndex; usedAt: number }>();
  /** The scopes that are being brought up to date in the background. */
  readonly #updating = new Set<string>();

  /** Lists tasks, most recently updated first. */
  async list(tasks: CallerTasks, query: a2a.ListTasksRequest): Promise<a2a.ListTasksResponse> {
    const { pageSize = DEFAULT_PAGE, pageToken, historyLength, contextId, status } = query;
    const since = query.statusTimestampAfter ? Date.parse(query.statusTimestampAfter) : 0;
    const refuse = (fault: boolean, message: string) => {
      if (fault) throw new RequestMalformedError(message);
    };
    refuse(!Number.isInteger(pageSize) || pageSize < 1 || pageSize > MAX_PAGE, `pageSize must be 1 to ${MAX_PAGE}.`);
    refuse(Number.isNaN(since), "statusTimestampAfter must be an ISO 8601 time.");
    refuse(status < 0, "status must be a state, such as TASK_STATE_WORKING.");
    refuse(!/^(\d{15}\.[\da-f]{32})?$/.test(pageToken), "pageToken must be the nextPageToken of an earlier answer.");
    checkHistoryLength(historyLength);

    const state: TaskState | undefined = status ? stateNamed(status) : undefined;
    const index = this.#use(tasks);
    await index.refresh();
    const { ids, total, next } = index.find({ contextId, state, since, before: pageToken, count: pageSize });
    const found = new Map<string, a2a.Task>();
    await forEachAtOnce(ids, async (id) => {
      // The task may have expired or moved on since the index saw it.
      const view = await tasks.open(id).then(currentView).catch(unlessExpired);
      if (!view || (state && view.state !== state)) return;
      found.set(id, { ...view.task(historyLength), ...(!query.includeArtifacts && { artifacts: [] }) });
    });
    return { tasks: ids.flatMap((id) => found.get(id) ?? []), nextPageToken: next, pageSize, totalSize: total };
  }

  /** Now and then takes in the new tasks in the background, so that no listing finds many that it must read. */
  taskStarted({ scope, store, caller }: CallerTasks): void {
    if (Math.random() >= 1 / TASKS_PER_UPDATE || this.#updating.has(scope)) return;
    this.#forgetIdle();
    this.#updating.add(scope);
    void untraced(() => this.#indexes.get(scope)?.index.refresh() ?? TaskIndex.summarise(store, caller))
      .catch((error) => hasCode(error, "CLOSED") || gatewayReport.notIndexed(error))
      .finally(() => this.#updating.delete(scope));
  }

  #use({ scope, store, caller }: CallerTasks): TaskIndex {
    const index = this.#indexes.get(scope)?.index ?? new TaskIndex(store, caller);
    this.#indexes.delete(scope);
    this.#indexes.set(scope, { index, usedAt: performance.now() });
    this.#forgetIdle();
    return index;
  }

  #forgetIdle(): void {
    for (const [scope, { usedAt }] of this.#indexes) {
      if (performance.now() - usedAt < MAX_IDLE) return;
      this.#indexes.delete(scope);
    }
  }
}

function unlessExpired(error: unknown): undefined {
  if (error instanceof TaskNotFoundError) return undefined;
  throw error;
}
