// How a task's updates are encoded. They are stored in order, in pages of one or more, and the pages are the task's
// history.
import type { TaskState, TaskUpdate } from "../agent/task.js";
import type { TaskLog, TaskPage } from "../exchange/storage/task-log.js";
import { LyceumError, quote } from "../wire/errors.js";
import { errorOf, failed, type Outcome } from "../wire/outcome.js";
import type { Binder } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";

/** A task's history, as its agent and its clients use it. */
export type TaskHistory = Pick<TaskLog, "id" | "append" | "last" | "after" | "watch">;

/** What an update says besides its state. An error is kept as an outcome, so that it arrives as a call's would. */
export type UpdateDetail = Omit<TaskUpdate, "index" | "time" | "state" | "error"> & { error?: Outcome };

/** Whether a task in this state waits for a reply. */
export function isAsking(state: string): boolean {
  return state === "input-required" || state === "auth-required";
}

/** Whether a task in this state never changes again. */
export function isFinal(state: string): boolean {
  return state === "completed" || state === "canceled" || state === "failed" || state === "rejected";
}

/** An update as it is stored, with the time of now. */
export function encodeUpdate(state: TaskState, detail: UpdateDetail, maxBytes?: number): Uint8Array {
  return encodeValue({ time: new Date(), state, ...detail }, "job", maxBytes);
}

/** The page with which a client adds one update, for when the task's own run can't. */
export function pageAfter(last: TaskPage, state: TaskState, detail: UpdateDetail): TaskPage {
  return { ...last, state, first: last.first + last.updates.length, updates: [encodeUpdate(state, detail)] };
}

/** The page that ends a task as failed. */
export function failureAfter(last: TaskPage, error: unknown): TaskPage {
  return pageAfter(last, "failed", { error: failed(error) });
}

export function canceled(id: string): LyceumError {
  return new LyceumError("CANCELLED", `Task ${quote(id)} was canceled.`);
}

const HAND_OVER = Symbol.for("lyceum.handOver");

/** Why the signal of a durable task aborts when its run leaves it to the next. */
export function handOver(id: string): LyceumError {
  const error = new LyceumError("CANCELLED", `Task ${quote(id)} goes on in another run.`);
  return Object.defineProperty(error, HAND_OVER, { value: true });
}

export function isHandOver(reason: unknown): boolean {
  return reason instanceof LyceumError && HAND_OVER in reason;
}

export function notAsking(id: string): LyceumError {
  const message = `Task ${quote(id)} is not asking anything. Reply when its state is input-required.`;
  return new LyceumError("INVALID_ARGUMENT", message);
}

/** A stored update as subscribers get it. */
export function decodeUpdate(bytes: Uint8Array, index: number, bind: Binder): TaskUpdate {
  const { error, ...update } = decodeValue(bytes, bind) as UpdateDetail & Pick<TaskUpdate, "time" | "state">;
  return error ? { index, ...update, error: errorOf(error, bind) } : { index, ...update };
}
