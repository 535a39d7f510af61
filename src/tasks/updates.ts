// How a task's updates are encoded. They are stored in order, in pages of one or more, and the pages are the task's
// history.
import type { TaskState, TaskUpdate } from "../agent/task.js";
import type { TaskLog, TaskPage } from "../exchange/storage/task-log.js";
import { errorOf, failed, type Outcome } from "../wire/outcome.js";
import type { Binder } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";

/** A task's history, as its agent and its clients use it. */
export type TaskHistory = Pick<TaskLog, "id" | "append" | "last" | "after" | "watch">;

/** What an update says besides its state. An error is kept as an outcome, so that it arrives as a call's would. */
export type UpdateDetail = Omit<TaskUpdate, "index" | "time" | "state" | "error"> & { error?: Outcome };

/** Whether a task in this state never changes again. */
export function isFinal(state: string): boolean {
  return state === "completed" || state === "canceled" || state === "failed" || state === "rejected";
}

/** An update as it is stored, with the time of now. */
export function encodeUpdate(state: TaskState, detail: UpdateDetail, maxBytes?: number): Uint8Array {
  return encodeValue({ time: new Date(), state, ...detail }, "job", maxBytes);
}

/** The page that ends a task as failed, for when the task's own run can't write that. */
export function failureAfter(last: TaskPage, error: unknown): TaskPage {
  const updates = [encodeUpdate("failed", { error: failed(error) })];
  return { ...last, state: "failed", first: last.first + last.updates.length, updates };
}

/** A stored update as subscribers get it. */
export function decodeUpdate(bytes: Uint8Array, index: number, bind: Binder): TaskUpdate {
  const { error, ...update } = decodeValue(bytes, bind) as UpdateDetail & Pick<TaskUpdate, "time" | "state">;
  return error ? { index, ...update, error: errorOf(error, bind) } : { index, ...update };
}
