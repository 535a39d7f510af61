// Starts the task of a tool, and follows it until it ends or asks a question that nobody here can answer.
import { type Scope, scopes } from "../agent/scope.js";
import type { TaskUpdate } from "../agent/task.js";
import { after, LATE, onAbort, realTimers, within } from "../async/timers.js";
import type { TaskClient } from "../tasks/task-client.js";
import { isAsking, isHandOver } from "../tasks/updates.js";

/** How the tool's call waits. */
export interface TaskWait {
  /** Its reason is the error of the call. */
  signal: AbortSignal;
  /** The call has an id, so a repeat of it finds the same task. */
  isNamed: boolean;
  answer: ((question: unknown) => unknown) | undefined;
}

/** How many milliseconds a cancelled call waits to learn of its task, and then to have that cancelled too. */
const CANCEL_WAIT = 1000;

/**
 * Makes the call that starts a task. A call that is cancelled never learns which task it has started, and that would
 * run on. So a cancel reaches this call late, and a task that arrives meanwhile is the caller's to cancel.
 */
export async function startTask(
  call: (signal: AbortSignal) => Promise<unknown>,
  signal: AbortSignal,
): Promise<unknown> {
  signal.throwIfAborted();
  const delayed = new AbortController();
  let cleanUp = onAbort(signal, () => {
    cleanUp = after(CANCEL_WAIT, () => delayed.abort(signal.reason), realTimers);
  });
  const scope = scopes.getStore();
  try {
    return await scopes.run(scope && withoutSignal(scope), call, delayed.signal);
  } finally {
    cleanUp();
  }
}

/** The outer call's own signal would cancel at once. An action's scope has getters, so a spread would not copy it. */
function withoutSignal({ agent, method, repeats, inherited }: Scope): Scope {
  const { id, deadline, chain, headers, timer } = inherited ?? {};
  const taskIdFor = inherited?.taskIdFor?.bind(inherited);
  return { agent, method, repeats, inherited: { id, deadline, chain, headers, timer, taskIdFor } };
}

/** The task's result, its artifacts if it has no result, or its open question. If the wait fails, it is cancelled. */
export async function taskResult(task: TaskClient, wait: TaskWait): Promise<unknown> {
  const { signal, isNamed } = wait;
  try {
    return await follow(task, wait);
  } catch (error) {
    // The caller is a durable task that moves to another run. That run repeats the call, and goes on waiting.
    const goesOn = isNamed && isHandOver(signal.reason?.cause);
    // Inside the scope of a cancelled call, the cancel would itself be cancelled.
    if (!goesOn) await scopes.run(undefined, () => within(CANCEL_WAIT, task.cancel()).catch(() => {}));
    throw signal.aborted ? signal.reason : error;
  }
}

async function follow(task: TaskClient, { signal, answer }: TaskWait): Promise<unknown> {
  const artifacts: unknown[] = [];
  let last: TaskUpdate | undefined;
  for await (const update of task.updates({ signal })) {
    const isNewQuestion = isAsking(update.state) && !isAsking(last?.state ?? "");
    last = update;
    if ("artifact" in update) artifacts.push(update.artifact);
    if (!isNewQuestion || !(await isOpen(task, update))) continue;
    const { state, question } = update;
    if (!answer) return { taskId: task.id, state, question };
    const reply = await within(Number.POSITIVE_INFINITY, (async () => answer(question))(), signal);
    if (reply === LATE) throw signal.reason;
    // Someone else may have answered meanwhile, and this reply is not meant for a later question.
    if (await isOpen(task, update)) await task.reply(reply);
  }
  if (last?.state !== "completed") throw last?.error;
  return last.result === undefined && artifacts.length > 0 ? artifacts : last.result;
}

/** A repeated call reads its task's history from the start, and so meets questions that have their answers. */
export async function isOpen(task: TaskClient, question: TaskUpdate): Promise<boolean> {
  for await (const { index, state } of task.updatesSoFar()) {
    if (index > question.index && !isAsking(state)) return false;
  }
  return true;
}
