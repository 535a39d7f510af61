// A task on its agent's side. It runs the user's function, and appends what happens to the task's history, in order.
import { setTimeout as sleep } from "node:timers/promises";
import type { TaskContext, TaskState } from "../agent/task.js";
import { Deferred } from "../async/deferred.js";
import type { TaskPage } from "../exchange/storage/task-log.js";
import { spans, type TaskStates, type TracedAgent } from "../telemetry/spans.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { checkKeys } from "../wire/option-checks.js";
import { failed, thrown } from "../wire/outcome.js";
import { encodeUpdate, failureAfter, isFinal, type TaskHistory, type UpdateDetail } from "./updates.js";

/** Updates that wait together go in one page, up to about this size. */
const PAGE_BYTES = 128 * 1024;

/** What `job.reject` throws. */
class TaskRejected extends Error {
  override name = "TaskRejected";
}

export class TaskRun {
  #state: TaskState = "submitted";
  #updatedAt = Date.now();
  /** The open question, as it was asked. */
  #asked: UpdateDetail = {};
  /** The sequence number of the last page written. An append fails if anyone else has written one since. */
  #sequence = 0;
  /** How many updates are stored. */
  #storedUpdates = 1;
  /** The index of the last update, stored or not. */
  #lastIndex = 0;
  readonly #unwritten: { state: TaskState; bytes: Uint8Array }[] = [];
  /** The one write loop. It is set whenever there are unwritten updates. */
  #writing: Promise<void> | undefined;
  readonly #abort = new AbortController();
  /** Set while the function waits in `job.ask()`. */
  #answer: Deferred<unknown> | undefined;
  /** The index of each reply that had a key. */
  readonly #replies = new Map<unknown, number>();
  #traceState: TaskStates | undefined;
  #error: unknown;

  constructor(
    private readonly history: TaskHistory,
    private readonly owner: Pick<TaskPage, "agent" | "run" | "action" | "trace">,
    private readonly maxBytes: number,
  ) {}

  get state(): TaskState {
    return this.#state;
  }

  /** Records the task. False if one with its id exists. */
  async submit(): Promise<boolean> {
    const page = { ...this.owner, state: this.#state, first: 0, updates: [encodeUpdate(this.#state, {})] };
    this.#sequence = (await this.history.append(page, 0)) ?? 0;
    return this.#sequence > 0;
  }

  /** Runs the task to its end. `commit` stores the agent's state, before the result is told. It never rejects. */
  async run(agent: TracedAgent, work: (job: TaskContext) => unknown, commit: () => Promise<void>): Promise<void> {
    const run = async (traceState: TaskStates) => {
      this.#traceState = traceState;
      try {
        this.#abort.signal.throwIfAborted();
        this.#update("working", {});
        const result = await work(this.#context());
        await commit();
        this.#update("completed", { result });
      } catch (error) {
        await commit().catch(() => {});
        this.#end("failed", error, thrown);
      }
      await this.written();
      if (this.#state === "failed") throw this.#error;
    };
    await spans.task(agent, this.owner.action, this.history.id, run).catch(() => {});
  }

  /** Resolves when every update so far is stored, or can't be. */
  async written(): Promise<void> {
    await this.#writing;
  }

  /** False if the task has finished. With a key it is taken only once, and gives the index of its update. */
  reply(reply: unknown, key?: unknown): boolean | number {
    const question = this.#answer;
    const earlier = this.#replies.get(key);
    if (earlier) return earlier;
    if (isFinal(this.#state)) return false;
    if (!question) {
      const message = `Task ${quote(this.history.id)} is not asking anything. Reply when its state is input-required.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    this.#update("working", { reply });
    if (typeof key === "string") this.#replies.set(key, this.#lastIndex);
    this.#answer = undefined;
    question.resolve(reply);
    return this.#replies.get(key) ?? true;
  }

  cancel(): void {
    this.#end("canceled", new LyceumError("CANCELLED", `Task ${quote(this.history.id)} was canceled.`));
  }

  /** Ends the task because its agent is stopping. */
  interrupt(): void {
    const message = `Agent ${quote(this.owner.agent)} stopped while it ran task ${quote(this.history.id)}. Start a new task.`;
    this.#end("failed", new LyceumError("AGENT_LOST", message));
  }

  /**
   * Repeats the current state if there has been no update for this many milliseconds. Updates expire, and a task whose
   * updates had all expired would be unknown.
   */
  restate(silence: number): void {
    if (Date.now() - this.#updatedAt < silence) return;
    try {
      this.#update(this.#state, this.#answer ? this.#asked : {});
    } catch {
      // The question has been changed since, into something that can't travel.
      this.#update(this.#state, {});
    }
  }

  /**
   * Stops the function if a client has marked the task as failed while the agent was disconnected. A task notices that
   * at its next write, but one that is only waiting makes none.
   */
  async stopIfMarkedFailed(): Promise<void> {
    const last = await this.history.last().catch(() => {});
    if (!last || !isFinal(last.state) || isFinal(this.#state)) return;
    this.#abandon(this.#failedByClient());
  }

  #failedByClient(): LyceumError {
    return new LyceumError("AGENT_LOST", `Task ${quote(this.history.id)} was given up while its agent was away.`);
  }

  /** Fails the task in memory only, for when its history can no longer be written. */
  #abandon(error: unknown): void {
    this.#unwritten.length = 0;
    this.#state = "failed";
    this.#traceState?.("failed");
    this.#stop(error);
  }

  #context(): TaskContext {
    return {
      id: this.history.id,
      signal: this.#abort.signal,
      progress: (progress) => this.#update(this.#state, { progress }),
      artifact: (artifact) => this.#update(this.#state, { artifact }),
      flush: () => this.written(),
      ask: <T>(question: unknown, options?: { auth?: boolean }) => {
        try {
          return this.#ask(question, options ?? {}) as Promise<T>;
        } catch (error) {
          return Promise.reject(error);
        }
      },
      reject: (reason) => {
        const error = new TaskRejected(reason ?? "The task was rejected.");
        this.#end("rejected", error, thrown);
        throw error;
      },
    };
  }

  /** Not async: a cancel must not be an unhandled rejection for a function that has not awaited its question yet. */
  #ask(question: unknown, options: { auth?: boolean }): Promise<unknown> {
    checkKeys("job.ask()", options, ["auth"]);
    const answer = new Deferred<unknown>();
    if (isFinal(this.#state)) {
      answer.reject(this.#error ?? new LyceumError("CLOSED", "The task has finished."));
      return answer.promise;
    }
    if (this.#answer) throw new LyceumError("INVALID_ARGUMENT", "A task asks one question at a time. Await job.ask().");
    this.#update(options.auth ? "auth-required" : "input-required", { question });
    this.#asked = { question };
    this.#answer = answer;
    return answer.promise;
  }

  #end(state: TaskState, error: unknown, encode = failed): void {
    if (isFinal(this.#state)) return;
    this.#update(state, { error: encode(error) });
    this.#stop(error);
  }

  #stop(error: unknown): void {
    this.#error ??= error;
    this.#abort.abort(error);
    this.#answer?.reject(error);
  }

  #update(state: TaskState, detail: UpdateDetail): void {
    if (isFinal(this.#state)) return;
    this.#unwritten.push({ state, bytes: encodeUpdate(state, detail, detail.error ? undefined : this.maxBytes) });
    if (state !== this.#state) this.#traceState?.(state);
    this.#state = state;
    this.#lastIndex++;
    this.#updatedAt = Date.now();
    this.#writing ??= this.#write();
  }

  async #write(): Promise<void> {
    // Wait a tick, so that updates made together are stored in one page.
    await undefined;
    try {
      while (this.#unwritten.length > 0) {
        let size = 0;
        const over = this.#unwritten.findIndex(({ bytes }) => {
          size += bytes.length;
          return size > PAGE_BYTES;
        });
        const updates = this.#unwritten.splice(0, over < 0 ? Number.POSITIVE_INFINITY : Math.max(over, 1));
        const page = {
          ...this.owner,
          state: updates.at(-1)?.state as string,
          first: this.#storedUpdates,
          updates: updates.map(({ bytes }) => bytes),
        };
        const sequence = await this.history.append(page, this.#sequence);
        if (sequence === undefined) throw this.#failedByClient();
        this.#sequence = sequence;
        this.#storedUpdates += updates.length;
      }
    } catch (error) {
      this.#abandon(error);
      void this.#recordFailure(error);
    }
    this.#writing = undefined;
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
