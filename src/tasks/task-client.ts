// The `Task` that users hold. It reads the task's stored history, so it works from any process, and it sends replies
// and cancellations to the task's agent.

import { scopes } from "../agent/scope.js";
import type { NotifyOptions, Task, TaskStatus, TaskUpdate } from "../agent/task.js";
import { Deferred } from "../async/deferred.js";
import { LATE, onAbort, pause, within } from "../async/timers.js";
import { randomName } from "../exchange/nats/subjects.js";
import type { RunState } from "../exchange/registry/agent-record.js";
import type { StoredPage, TaskPage } from "../exchange/storage/task-log.js";
import type { WebhookRegistration } from "../exchange/storage/webhook-store.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { checkKeys, checkSignal } from "../wire/option-checks.js";
import { type Binder, REFERENCE, type Reference } from "../wire/tags.js";
import { cancelAfter, replyAfter } from "./durable/offline-controls.js";
import { decodeUpdate, failureAfter, isAsking, isFinal, type TaskHistory } from "./updates.js";
import { webhookRegistrationFor } from "./webhook-registration.js";

/** What a task's client needs from its manager. */
export interface TaskClientServices {
  readonly bind: Binder;
  /** How long its agent may be off the server before the task fails. */
  readonly grace: number;
  /** Aborts when the manager closes. */
  readonly signal: AbortSignal;
  history(id: string): TaskHistory;
  runState(agent: string, run: string): Promise<RunState>;
  /** Like `runState`, for all of an agent's runs to come: "running" for as long as another may start. */
  agentState(agent: string): Promise<RunState>;
  /** Tells an agent, through its mailbox if need be, that the history of a durable task has changed. */
  wake(agent: string): Promise<unknown>;
  /** Calls one of an agent's own controls. */
  control(agent: string, name: string, args: unknown[]): Promise<unknown>;
  readonly webhookDispatcher: { add(registration: WebhookRegistration): Promise<void>; standBy(): void };
}

const AGENT_GONE = ["AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST", "UNKNOWN_AGENT"] as const;
/** After this many milliseconds with no update, a reader checks that the agent is still there. */
const QUIET_CHECK_INTERVAL = 1000;
const RETRY_INTERVAL = 200;
/** A leader that is cut off from its cluster can answer reads for this long, and does not know the newest tasks. */
const STALE_LEADER = 10_000;

/**
 * When each run was last found to be lost, for each connection. The other tasks of that run can then fail at once, and
 * need not each wait for the grace.
 */
const lostRuns = new WeakMap<TaskClientServices, Map<string, number>>();

function recentlyLostRuns(services: TaskClientServices): Map<string, number> {
  const recent = [...(lostRuns.get(services) ?? [])].filter(([, at]) => performance.now() - at < QUIET_CHECK_INTERVAL);
  return lostRuns.set(services, new Map(recent)).get(services) as Map<string, number>;
}

/** A task as its clients see it. All that it knows comes from the stored history. */
export class TaskClient<R = unknown> implements Task<R> {
  readonly #services: TaskClientServices;
  readonly #history: TaskHistory;
  /** Until then, by `performance.now()`, an answer that the task does not exist is not believed. */
  readonly #existsUntil: number;

  /** `exists` is true if the id came from Lyceum, and so not from a user who may have mistyped it. */
  constructor(
    services: TaskClientServices,
    readonly id: string,
    exists = false,
  ) {
    this.#existsUntil = exists ? performance.now() + STALE_LEADER : 0;
    this.#services = services;
    this.#history = services.history(id);
  }

  get [REFERENCE](): Reference {
    return ["Task", this.id];
  }

  toJSON(): { $task: string } {
    return { $task: this.id };
  }

  async status(): Promise<TaskStatus<R>> {
    const last = await this.#lastPageOrFailLost();
    const status: TaskStatus<R> = { id: this.id, state: "unknown", artifacts: [] };
    if (!last) return status;
    Object.assign(status, { agent: last.agent, action: last.action });
    for await (const update of this.#read(last.sequence)) {
      const { index: _index, reply: _reply, time, artifact, ...latest } = update;
      if ("artifact" in update) status.artifacts.push(artifact);
      Object.assign(status, latest, { updatedAt: time });
    }
    if (!isAsking(status.state)) delete status.question;
    return status;
  }

  updates(options?: { signal?: AbortSignal }): AsyncIterableIterator<TaskUpdate<R>> {
    checkKeys("A wait for a task", options ?? {}, ["signal"]);
    checkSignal(options?.signal);
    const signals = [options?.signal, scopes.getStore()?.inherited?.signal].filter((signal) => signal !== undefined);
    return this.#read(Number.POSITIVE_INFINITY, signals);
  }

  /** The updates until now, with no wait for more. An unknown task has none. */
  async *updatesSoFar(): AsyncIterableIterator<TaskUpdate<R>> {
    const last = await this.#lastPageOrFailLost();
    if (last) yield* this.#read(last.sequence);
  }

  /** The newest update, without reading those before it. */
  async lastUpdate(): Promise<TaskUpdate | undefined> {
    const page = await this.#lastPageOrFailLost();
    const bytes = page?.updates.at(-1);
    return page && bytes && decodeUpdate(bytes, page.first + page.updates.length - 1, this.#services.bind);
  }

  async result(options?: { signal?: AbortSignal }): Promise<R> {
    let last: TaskUpdate<R> | undefined;
    for await (last of this.updates(options));
    if (last?.state === "completed") return last.result as R;
    throw last?.error;
  }

  async reply(value: unknown): Promise<void> {
    await this.replyOnce(value, randomName());
  }

  /** A reply that the task takes once, however many send it under this key. Gives the index of its update. */
  async replyOnce(value: unknown, key: string): Promise<number> {
    const { answer, state } = await this.#sendControl("$reply", [this.id, value, key], async (last) => {
      if (last.durable?.reply?.key === key) return last.durable.reply.index;
      return this.#append(replyAfter(this.id, last, value, key), last);
    });
    if (answer) return answer as number;
    throw new LyceumError(
      "INVALID_ARGUMENT",
      `Task ${quote(this.id)} is ${state}, so it takes no reply. Start a new one.`,
    );
  }

  async cancel(): Promise<void> {
    await this.#sendControl("$cancel", [this.id], (last) => this.#append(cancelAfter(this.id, last), last));
  }

  async notify(options: NotifyOptions): Promise<void> {
    const registration = webhookRegistrationFor(this.id, options);
    const { control, webhookDispatcher } = this.#services;
    const page = await this.#lastPage();
    if (!page) throw this.#unknown();
    try {
      await control(page.agent, "$notify", [this.id, { url: registration.url, token: options.token }]);
      webhookDispatcher.standBy();
    } catch (error) {
      if (!hasCode(error, ...AGENT_GONE)) throw error;
      await webhookDispatcher.add(registration);
    }
  }

  /** Adds a page for an agent that is not running. Gives its update's index, or nothing if the history has moved on. */
  async #append(page: TaskPage, last: StoredPage): Promise<number | undefined> {
    if (!(await this.#history.append(page, last.sequence))) return undefined;
    // The update is stored, and the agent's next run finds it even if this message is refused.
    await this.#services.wake(last.agent).catch(() => {});
    return page.first;
  }

  /**
   * Passes a control to the task's agent. Gives its answer, or the task's final state if it has finished. For a durable
   * task whose agent is not running, `withoutAgent` answers.
   */
  async #sendControl(
    control: string,
    args: unknown[],
    withoutAgent: (last: StoredPage) => Promise<unknown>,
  ): Promise<{ answer?: unknown; state?: string }> {
    for (let page = await this.#lastPage(); ; page = await this.#lastPageOrFailLost()) {
      if (!page) throw this.#unknown();
      if (isFinal(page.state)) return { state: page.state };
      try {
        const answer = await this.#services.control(page.agent, control, args);
        if (answer) return { answer };
      } catch (error) {
        if (!hasCode(error, ...AGENT_GONE)) throw error;
        const last = page.durable && (await this.#lastPageOrFailLost());
        const answer = last && !isFinal(last.state) && (await withoutAgent(last));
        if (answer) return { answer };
      }
      await pause(RETRY_INTERVAL, this.#services.signal);
    }
  }

  /** The updates until the page `through`, or until the task ends. */
  async *#read(through: number, signals: AbortSignal[] = []) {
    let changed = new Deferred();
    const unwatch = Number.isFinite(through) ? undefined : this.#history.watch(() => changed.resolve());
    const unlistens = signals.map((signal) => onAbort(signal, () => changed.resolve()));
    try {
      for (let sequence = 0; sequence < through; ) {
        for (const signal of signals) if (signal.aborted) throw this.#waitCancelled(signal);
        changed = new Deferred();
        const pages = await this.#history.after(sequence);
        for (const page of pages) {
          let index = page.first;
          for (const bytes of page.updates) yield decodeUpdate(bytes, index++, this.#services.bind) as TaskUpdate<R>;
          if (isFinal(page.state)) return;
          sequence = page.sequence;
        }
        if (pages.length > 0) continue;
        const quiet =
          sequence === 0 || (await within(QUIET_CHECK_INTERVAL, changed.promise, this.#services.signal)) === LATE;
        if (quiet && !(await this.#lastPageOrFailLost(signals))) throw this.#unknown();
      }
    } finally {
      unwatch?.();
      for (const unlisten of unlistens) unlisten();
    }
  }

  /**
   * The last page of the history. A lost agent can't record that its task failed, so the first client to notice does
   * that here.
   */
  async #lastPageOrFailLost(signals: AbortSignal[] = []): Promise<StoredPage | undefined> {
    const services = this.#services;
    for (let absences = 0; ; absences++) {
      const page = await this.#lastPage();
      if (!page || isFinal(page.state) || signals.some(({ aborted }) => aborted)) return page;
      const state = await (page.durable ? services.agentState(page.agent) : services.runState(page.agent, page.run));
      if (state === "running") return page;
      // Checks are counted, not time, so that an outage of our own connection is not held against the agent.
      if (
        state === "absent" &&
        absences * RETRY_INTERVAL < services.grace &&
        !recentlyLostRuns(services).has(page.run)
      ) {
        await pause(RETRY_INTERVAL, services.signal);
        continue;
      }
      recentlyLostRuns(services).set(page.run, performance.now());
      const message = `Agent ${quote(page.agent)} was lost while it ran task ${quote(this.id)}. Start a new task.`;
      await this.#history.append(failureAfter(page, new LyceumError("AGENT_LOST", message)), page.sequence);
    }
  }

  async #lastPage(): Promise<StoredPage | undefined> {
    for (; ; await pause(RETRY_INTERVAL, this.#services.signal)) {
      const isLastTry = performance.now() >= this.#existsUntil;
      const page = await this.#history.last();
      if (page || isLastTry) return page;
    }
  }

  #unknown(): LyceumError {
    const message = `There is no task ${quote(this.id)}. Check the id and the namespace; tasks expire after limits.taskRetention.`;
    return new LyceumError("INVALID_ARGUMENT", message);
  }

  #waitCancelled({ reason: cause }: AbortSignal): LyceumError {
    return new LyceumError("CANCELLED", `The wait for task ${quote(this.id)} was cancelled. The task goes on.`, {
      cause,
    });
  }
}
