// A task on its agent's side. It runs the user's function, and tells the task's history what happens.
import { setTimeout as sleep } from "node:timers/promises";
import type { TaskContext, TaskState } from "../agent/task.js";
import { Deferred } from "../async/deferred.js";
import { type SpanLink, spans, type TaskStates, type TracedAgent } from "../telemetry/spans.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { checkKeys } from "../wire/option-checks.js";
import { failed, thrown } from "../wire/outcome.js";
import { HistoryWriter, type TaskOwner } from "./history-writer.js";
import { canceled, failureAfter, isFinal, notAsking, type TaskHistory, type UpdateDetail } from "./updates.js";

/** What `job.reject` throws. */
class TaskRejected extends Error {
  override name = "TaskRejected";
}

/** The user's function, with the task's arguments. */
export type TaskWork = (job: TaskContext) => unknown;

/** A task that lives and dies with its run. A durable task extends this. */
export class TaskRun {
  protected readonly writer: HistoryWriter;
  protected readonly abort = new AbortController();
  /** The open question, as it was asked. */
  protected asked: UpdateDetail | undefined;
  /** Set while the function waits in `job.ask()`. */
  #answer: Deferred<unknown> | undefined;
  /** The index of each reply that had a key. */
  readonly #replies = new Map<unknown, number>();
  #traceState: TaskStates | undefined;
  /** Why the task failed, if it has. Its span gets this. */
  #failure: { error: unknown } | undefined;

  constructor(
    protected readonly history: TaskHistory,
    protected readonly owner: TaskOwner,
    maxBytes: number,
  ) {
    this.writer = new HistoryWriter(history, owner, maxBytes, (error) => this.historyLost(error));
  }

  get state(): TaskState {
    return this.#failure ? "failed" : this.writer.state;
  }

  /** False while the task only waits, in a way that lets its agent stop. */
  get isWorking(): boolean {
    return true;
  }

  /** Records the task. False if one with its id exists. */
  submit(): Promise<boolean> {
    return this.writer.begin();
  }

  /** Runs the task to its end. `commit` stores the agent's state, before the result is told. It never rejects. */
  async run(agent: TracedAgent, work: TaskWork, commit: () => Promise<void>, earlierRun?: SpanLink): Promise<void> {
    const run = async (traceState: TaskStates) => {
      this.#traceState = traceState;
      try {
        this.abort.signal.throwIfAborted();
        const result = await this.perform(work);
        await commit();
        this.update("completed", { result });
      } catch (error) {
        await commit().catch(() => {});
        this.end("failed", error, thrown);
      }
      await this.written();
      if (this.#failure) throw this.#failure.error;
    };
    await spans.task(agent, this.owner.action, this.history.id, run, earlierRun).catch(() => {});
  }

  /** Resolves when every update so far is stored, or can't be. */
  written(): Promise<void> {
    return this.writer.written();
  }

  /** False if the task has finished. With a key it is taken only once, and gives the index of its update. */
  reply(reply: unknown, key?: unknown): boolean | number | Promise<boolean | number> {
    const question = this.#answer;
    const earlier = this.#replies.get(key);
    if (earlier) return earlier;
    if (!this.writer.takesUpdates) return false;
    if (!question) throw notAsking(this.history.id);
    const index = this.writer.nextIndex;
    this.update("working", { reply });
    if (typeof key === "string") this.#replies.set(key, index);
    this.#answer = undefined;
    this.asked = undefined;
    question.resolve(reply);
    return this.#replies.get(key) ?? true;
  }

  /** False if this run has left the task to the next. */
  cancel(): boolean | Promise<boolean> {
    this.end("canceled", canceled(this.history.id));
    return isFinal(this.state);
  }

  /** Ends the task because its agent is stopping. */
  interrupt(): void {
    const message = `Agent ${quote(this.owner.agent)} stopped while it ran task ${quote(this.history.id)}. Start a new task.`;
    this.end("failed", new LyceumError("AGENT_LOST", message));
  }

  /**
   * Repeats the current state if there has been no update for this many milliseconds. Updates expire, and a task whose
   * updates had all expired would be unknown.
   */
  restate(silence: number): void {
    if (Date.now() - this.writer.updatedAt < silence) return;
    try {
      this.update(this.state, this.asked ?? {});
    } catch {
      // The question has been changed since, into something that can't travel.
      this.update(this.state, {});
    }
  }

  /**
   * Looks whether a client has written to the history while the agent was away. A task notices that at its next write,
   * but one that is only waiting makes none.
   */
  async checkHistory(): Promise<void> {
    const page = await this.writer.foreignPage().catch(() => {});
    if (page && this.writer.takesUpdates) this.historyLost();
  }

  protected perform(work: TaskWork): unknown {
    this.update("working", {});
    return work(this.context());
  }

  protected context(): TaskContext {
    const context: TaskContext = {
      id: this.history.id,
      signal: this.abort.signal,
      progress: (progress) => this.publish({ progress }),
      artifact: (artifact) => this.publish({ artifact }),
      flush: () => this.written(),
      // Not async: a cancel must not be an unhandled rejection for a function that has not awaited its question yet.
      ask: <T>(question: unknown, options?: { auth?: boolean }) => {
        try {
          checkKeys("job.ask()", options ?? {}, ["auth"]);
          return this.ask(options?.auth ? "auth-required" : "input-required", question) as Promise<T>;
        } catch (error) {
          return Promise.reject(error);
        }
      },
      reject: (reason) => {
        const error = new TaskRejected(reason ?? "The task was rejected.");
        this.end("rejected", error, thrown);
        throw error;
      },
    };
    return Object.setPrototypeOf(context, NOT_DURABLE);
  }

  protected publish(detail: UpdateDetail): void {
    this.update(this.state, detail);
  }

  protected ask(state: TaskState, question: unknown): Promise<unknown> {
    const answer = new Deferred<unknown>();
    if (!this.writer.takesUpdates) {
      answer.reject(this.endedError());
      return answer.promise;
    }
    if (this.#answer) throw oneQuestionAtATime();
    this.update(state, { question });
    this.asked = { question };
    this.#answer = answer;
    return answer.promise;
  }

  protected endedError(): unknown {
    return this.abort.signal.reason ?? new LyceumError("CLOSED", "The task has finished.");
  }

  protected update(state: TaskState, detail: UpdateDetail): void {
    const before = this.writer.state;
    this.addToHistory(state, detail);
    if (this.writer.state !== before) this.#traceState?.(state);
  }

  protected addToHistory(state: TaskState, detail: UpdateDetail): void {
    this.writer.add(state, detail);
  }

  /** Finishes the task with an error, and aborts its function. */
  protected end(state: TaskState, error: unknown, encode = failed): void {
    if (!this.writer.takesUpdates) return;
    this.update(state, { error: encode(error) });
    if (state === "failed") this.#failure = { error };
    this.#stop(error);
  }

  /** The history can no longer be written, so the task fails in memory. With no cause, a client has given it up. */
  protected historyLost(cause?: unknown): void {
    const message = `Task ${quote(this.history.id)} was given up while its agent was away.`;
    const error = cause ?? new LyceumError("AGENT_LOST", message);
    this.writer.close();
    this.#failure ??= { error };
    this.#traceState?.("failed");
    this.#stop(error);
    void this.#recordFailure(error);
  }

  #stop(error: unknown): void {
    this.abort.abort(error);
    this.#answer?.reject(error);
  }

  /** An agent that lives on must not leave the task as working, so this tries until the store is back. */
  async #recordFailure(error: unknown): Promise<void> {
    for (;;) {
      try {
        const last = await this.history.last();
        if (!last || isFinal(last.state)) return;
        if (await this.history.append(failureAfter(last, error), last.sequence)) return;
      } catch (cause) {
        if (hasCode(cause, "CLOSED")) return;
        await sleep(1000, undefined, { ref: false });
      }
    }
  }
}

export function oneQuestionAtATime(): LyceumError {
  return new LyceumError("INVALID_ARGUMENT", "A task asks one question at a time. Await job.ask().");
}

function notDurable(): never {
  throw new LyceumError("INVALID_ARGUMENT", "Only a durable task has steps and sleeps: task({ durable: true }, fn).");
}

/** What a task's context inherits, so that code without types learns what it has forgotten. */
const NOT_DURABLE = { step: notDurable, sleep: notDurable };
