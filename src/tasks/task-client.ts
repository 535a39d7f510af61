import { scopes } from "../agent/scope.js";
import type { NotifyOptions, Task, TaskStatus, TaskUpdate } from "../agent/task.js";
import { Deferred } from "../async/deferred.js";
import { LATE, onAbort, pause, within } from "../async/timers.js";
import type { RunState } from "../exchange/registry/agent-record.js";
import type { StoredPage } from "../exchange/storage/task-log.js";
import type { WebhookRegistration } from "../exchange/storage/webhook-store.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { checkKeys } from "../wire/option-checks.js";
import { type Binder, REFERENCE, type Reference } from "../wire/tags.js";
import { decodeUpdate, failureAfter, type History, isFinal } from "./updates.js";
import { hookFor } from "./webhook-registration.js";

/** What a task's client needs from its manager. */
export interface TaskAccess {
  readonly bind: Binder;
  /** How long its agent may be off the server before the task fails. */
  readonly grace: number;
  /** Aborts when the manager closes. */
  readonly signal: AbortSignal;
  history(id: string): History;
  runState(agent: string, run: string): Promise<RunState>;
  /** Calls one of an agent's own controls. */
  control(agent: string, name: string, args: unknown[]): Promise<unknown>;
  readonly webhookDispatcher: { add(hook: WebhookRegistration): Promise<void>; standBy(): void };
}

const GONE = ["AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST", "UNKNOWN_AGENT"] as const;
const CHECK_EVERY = 1000;
const RECHECK_EVERY = 200;

/** When each client last found a run lost, so that the run's other tasks do not each wait out the grace again. */
const losses = new WeakMap<TaskAccess, Map<string, number>>();

function recentLosses(access: TaskAccess): Map<string, number> {
  const recent = [...(losses.get(access) ?? [])].filter(([, at]) => performance.now() - at < CHECK_EVERY);
  return losses.set(access, new Map(recent)).get(access) as Map<string, number>;
}

/** A task as its clients see it. All that it knows comes from the stored history. */
export class TaskClient<R = unknown> implements Task<R> {
  readonly #access: TaskAccess;
  readonly #history: History;

  constructor(
    access: TaskAccess,
    readonly id: string,
  ) {
    this.#access = access;
    this.#history = access.history(id);
  }

  get [REFERENCE](): Reference {
    return ["Task", this.id];
  }

  toJSON(): { $task: string } {
    return { $task: this.id };
  }

  async status(): Promise<TaskStatus<R>> {
    const last = await this.#settledPage();
    const status: TaskStatus<R> = { id: this.id, state: "unknown", artifacts: [] };
    if (!last) return status;
    Object.assign(status, { agent: last.agent, action: last.action });
    for await (const update of this.#read(last.sequence)) {
      const { index: _index, reply: _reply, time, artifact, ...latest } = update;
      if ("artifact" in update) status.artifacts.push(artifact);
      Object.assign(status, latest, { updatedAt: time });
    }
    if (!status.state.endsWith("-required")) delete status.question;
    return status;
  }

  updates(options?: { signal?: AbortSignal }): AsyncIterableIterator<TaskUpdate<R>> {
    checkKeys("A wait for a task", options ?? {}, ["signal"]);
    if (options?.signal !== undefined && typeof options.signal?.addEventListener !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", "signal must be an AbortSignal. Pass controller.signal.");
    }
    const signals = [options?.signal, scopes.getStore()?.inherited?.signal].filter((signal) => signal !== undefined);
    return this.#read(Number.POSITIVE_INFINITY, signals);
  }

  /** The updates until now, with no wait for more. An unknown task has none. */
  async *updatesSoFar(): AsyncIterableIterator<TaskUpdate<R>> {
    const last = await this.#settledPage();
    if (last) yield* this.#read(last.sequence);
  }

  /** The newest update, without reading those before it. */
  async lastUpdate(): Promise<TaskUpdate | undefined> {
    const page = await this.#settledPage();
    const bytes = page?.updates.at(-1);
    return page && bytes && decodeUpdate(bytes, page.first + page.updates.length - 1, this.#access.bind);
  }

  async result(options?: { signal?: AbortSignal }): Promise<R> {
    let last: TaskUpdate<R> | undefined;
    for await (last of this.updates(options));
    if (last?.state === "completed") return last.result as R;
    throw last?.error;
  }

  async reply(value: unknown): Promise<void> {
    await this.#reply(value);
  }

  /** A reply that the task takes once, however many send it under this key. Gives the index of its update. */
  async replyOnce(value: unknown, key: string): Promise<number> {
    return (await this.#reply(value, key)) as number;
  }

  async #reply(...args: unknown[]): Promise<unknown> {
    const { answer, state } = await this.#tell("$reply", [this.id, ...args]);
    if (answer) return answer;
    throw new LyceumError(
      "INVALID_ARGUMENT",
      `Task ${quote(this.id)} is ${state}, so it takes no reply. Start a new one.`,
    );
  }

  async cancel(): Promise<void> {
    await this.#tell("$cancel", [this.id]);
  }

  async notify(options: NotifyOptions): Promise<void> {
    const hook = hookFor(this.id, options);
    const { control, webhookDispatcher } = this.#access;
    const page = await this.#history.last();
    if (!page) throw this.#unknown();
    try {
      await control(page.agent, "$notify", [this.id, { url: hook.url, token: options.token }]);
      webhookDispatcher.standBy();
    } catch (error) {
      if (!hasCode(error, ...GONE)) throw error;
      await webhookDispatcher.add(hook);
    }
  }

  /** Passes a control to the task's agent. Gives its answer, or the task's final state if it has finished. */
  async #tell(control: string, args: unknown[]): Promise<{ answer?: unknown; state?: string }> {
    for (let page = await this.#history.last(); ; page = await this.#settledPage()) {
      if (!page) throw this.#unknown();
      if (isFinal(page.state)) return { state: page.state };
      try {
        const answer = await this.#access.control(page.agent, control, args);
        if (answer) return { answer };
      } catch (error) {
        if (!hasCode(error, ...GONE)) throw error;
      }
      await pause(RECHECK_EVERY, this.#access.signal);
    }
  }

  /** The updates until the page `through`, or until the task ends. */
  async *#read(through: number, signals: AbortSignal[] = []) {
    let changed = new Deferred();
    const unwatch = Number.isFinite(through) ? undefined : this.#history.watch(() => changed.resolve());
    const unlistens = signals.map((signal) => onAbort(signal, () => changed.resolve()));
    try {
      for (let sequence = 0; sequence < through; ) {
        for (const signal of signals) if (signal.aborted) throw this.#abandoned(signal);
        changed = new Deferred();
        const pages = await this.#history.after(sequence);
        for (const page of pages) {
          let index = page.first;
          for (const bytes of page.updates) yield decodeUpdate(bytes, index++, this.#access.bind) as TaskUpdate<R>;
          if (isFinal(page.state)) return;
          sequence = page.sequence;
        }
        if (pages.length > 0) continue;
        const quiet = sequence === 0 || (await within(CHECK_EVERY, changed.promise, this.#access.signal)) === LATE;
        if (quiet && !(await this.#settledPage(signals))) throw this.#unknown();
      }
    } finally {
      unwatch?.();
      for (const unlisten of unlistens) unlisten();
    }
  }

  /** The last page, after ending the task as failed if its agent is gone. Whoever looks first does that. */
  async #settledPage(signals: AbortSignal[] = []): Promise<StoredPage | undefined> {
    const access = this.#access;
    for (let absences = 0; ; absences++) {
      const page = await this.#history.last();
      if (!page || isFinal(page.state) || signals.some(({ aborted }) => aborted)) return page;
      const state = await access.runState(page.agent, page.run);
      if (state === "running") return page;
      // Counting checks rather than time leaves out our own time off the server.
      if (state === "absent" && absences * RECHECK_EVERY < access.grace && !recentLosses(access).has(page.run)) {
        await pause(RECHECK_EVERY, access.signal);
        continue;
      }
      recentLosses(access).set(page.run, performance.now());
      const message = `Agent ${quote(page.agent)} was lost while it ran task ${quote(this.id)}. Start a new task.`;
      await this.#history.append(failureAfter(page, new LyceumError("AGENT_LOST", message)), page.sequence);
    }
  }

  #unknown(): LyceumError {
    const message = `There is no task ${quote(this.id)}. Check the id and the namespace; tasks expire after limits.taskRetention.`;
    return new LyceumError("INVALID_ARGUMENT", message);
  }

  #abandoned({ reason: cause }: AbortSignal): LyceumError {
    return new LyceumError("CANCELLED", `The wait for task ${quote(this.id)} was cancelled. The task goes on.`, {
      cause,
    });
  }
}
