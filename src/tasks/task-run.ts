import { setTimeout as sleep } from "node:timers/promises";
import type { TaskContext, TaskState } from "../agent/task.js";
import { Deferred } from "../async/deferred.js";
import type { TaskPage } from "../exchange/storage/task-log.js";
import { spans, type TaskStates, type TracedAgent } from "../telemetry/spans.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { checkKeys } from "../wire/option-checks.js";
import { failed, thrown } from "../wire/outcome.js";
import { type Detail, encodeUpdate, failureAfter, type History, isFinal } from "./updates.js";

/** Updates that wait together go in one page, up to about this size. */
const PAGE_BYTES = 128 * 1024;

/** What `job.reject` throws. */
class TaskRejected extends Error {
  override name = "TaskRejected";
}

/** A task on its agent's side: runs the function, and writes what happens to the history, in order. */
export class TaskRun {
  #state: TaskState = "submitted";
  #updatedAt = Date.now();
  /** The open question, as it was asked. */
  #asked: Detail = {};
  #sequence = 0;
  /** How many updates are stored. */
  #count = 1;
  /** The index of the last update, stored or not. */
  #newest = 0;
  readonly #unwritten: { state: TaskState; bytes: Uint8Array }[] = [];
  #writing: Promise<void> | undefined;
  readonly #abort = new AbortController();
  #question: Deferred<unknown> | undefined;
  /** The index of each reply that had a key. */
  readonly #replies = new Map<unknown, number>();
  #note: TaskStates | undefined;
  #error: unknown;

  constructor(
    private readonly history: History,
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
    const run = async (note: TaskStates) => {
      this.#note = note;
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
    const question = this.#question;
    const earlier = this.#replies.get(key);
    if (earlier) return earlier;
    if (isFinal(this.#state)) return false;
    if (!question) {
      const message = `Task ${quote(this.history.id)} is not asking anything. Reply when its state is input-required.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    this.#update("working", { reply });
    if (typeof key === "string") this.#replies.set(key, this.#newest);
    this.#question = undefined;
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

  /** Says its state again if it has been silent this long, since a task with no update left would be unknown. */
  restate(silence: number): void {
    if (Date.now() - this.#updatedAt < silence) return;
    try {
      this.#update(this.#state, this.#question ? this.#asked : {});
    } catch {
      // The question has been changed since, into something that can't travel.
      this.#update(this.#state, {});
    }
  }

  /** Stops the function if a client has failed the task. One that only waits would never find that out. */
  async checkStanding(): Promise<void> {
    const last = await this.history.last().catch(() => {});
    if (!last || !isFinal(last.state) || isFinal(this.#state)) return;
    this.#abandon(this.#givenUp());
  }

  #givenUp(): LyceumError {
    return new LyceumError("AGENT_LOST", `Task ${quote(this.history.id)} was given up while its agent was away.`);
  }

  #abandon(error: unknown): void {
    this.#unwritten.length = 0;
    this.#state = "failed";
    this.#note?.("failed");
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
    if (this.#question)
      throw new LyceumError("INVALID_ARGUMENT", "A task asks one question at a time. Await job.ask().");
    this.#update(options.auth ? "auth-required" : "input-required", { question });
    this.#asked = { question };
    this.#question = answer;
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
    this.#question?.reject(error);
  }

  #update(state: TaskState, detail: Detail): void {
    if (isFinal(this.#state)) return;
    this.#unwritten.push({ state, bytes: encodeUpdate(state, detail, detail.error ? undefined : this.maxBytes) });
    if (state !== this.#state) this.#note?.(state);
    this.#state = state;
    this.#newest++;
    this.#updatedAt = Date.now();
    this.#writing ??= this.#write();
  }

  async #write(): Promise<void> {
    // What is told in one go is stored in one go.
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
          first: this.#count,
          updates: updates.map(({ bytes }) => bytes),
        };
        const sequence = await this.history.append(page, this.#sequence);
        if (sequence === undefined) throw this.#givenUp();
        this.#sequence = sequence;
        this.#count += updates.length;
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
      } catch (trouble) {
        if (hasCode(trouble, "CLOSED")) return;
        await sleep(1000, undefined, { ref: false });
      }
    }
  }
}
