// The tasks that an agent is running. A task takes no slot, and belongs to no call once it has started.

import { createHash } from "node:crypto";
import type { NamedAction } from "../../agent/definition.js";
import { scopes } from "../../agent/scope.js";
import type { Task, TaskContext } from "../../agent/task.js";
import { MAX_DELAY } from "../../async/timers.js";
import { TaskLog } from "../../exchange/storage/task-log.js";
import type { Caller } from "../../handle/caller.js";
import { TaskRun } from "../../tasks/task-run.js";
import { inject } from "../../telemetry/propagation.js";
import { traceOnly } from "../../telemetry/webhook-trace.js";
import { traceIdIn } from "../../wire/envelope.js";
import type { Lazy } from "../lazy.js";
import { outsideAnyCall, type RunContext } from "../run-context.js";
import { type Persistence, saveState } from "../state/persistence.js";

/** A task whose function has not returned. */
export interface RunningTask {
  id: string;
  task: TaskRun;
  action: string;
  /** In epoch milliseconds. */
  since: number;
  traceId: string | undefined;
  done: Promise<void>;
}

export class TaskRunner {
  readonly #running = new Map<string, RunningTask>();
  /** Once the agent has begun to stop, a task that starts is failed at once. */
  #interrupted = false;
  /** Set while any task runs. */
  #stopKeepAlive: (() => void) | undefined;

  constructor(
    private readonly context: RunContext,
    private readonly caller: Pick<Caller, "exchange" | "task">,
    private readonly persistence: Lazy<Persistence>,
  ) {}

  get running(): Iterable<RunningTask> {
    return this.#running.values();
  }

  /**
   * Starts the task of a call, unless this agent has done so before. The task gets the call's id. Task ids are shared
   * by the namespace and call ids are not, so if another agent's task has that id, this one gets an id derived from it.
   * With `isGlobal` the caller wants one task in the namespace, whichever agent has it.
   */
  async start(call: string, action: NamedAction, args: unknown[], isGlobal = false): Promise<Task> {
    const { context, caller } = this;
    if ((await this.#tryStart(call, action, args)) || isGlobal) return caller.task(call);
    if ((await new TaskLog(caller.exchange, call).last())?.agent === context.id) return caller.task(call);
    const digest = createHash("sha256").update(`${context.id}\n${call}`).digest("hex").slice(0, 16);
    const id = `${[...call].slice(0, 56).join("")}~${digest}`;
    await this.#tryStart(id, action, args);
    return caller.task(id);
  }

  /** False if a task with this id exists. */
  async #tryStart(id: string, { name, member }: NamedAction, args: unknown[]): Promise<boolean> {
    const { context, caller } = this;
    const { plan, definition, limits } = context;
    const headers = inject() ?? scopes.getStore()?.inherited?.headers;
    const trace = traceOnly(headers);
    const owner = { agent: context.id, run: plan.run, action: name, trace };
    const task = new TaskRun(new TaskLog(caller.exchange, id), owner, limits.maxValueBytes);
    if (!(await task.submit())) return false;
    if (this.#interrupted) task.interrupt();
    const work = (job: TaskContext) => member.run.call(definition.agent, job, ...args);
    // Its calls name it as their parent, and inherit no deadline and no cancellation.
    const scope = { agent: context.id, inherited: { id, headers } };
    const done = scopes.run(scope, () => task.run(context, work, () => saveState(context, this.persistence)));
    this.#running.set(id, { id, task, action: name, since: Date.now(), traceId: traceIdIn(trace), done });
    this.#stopKeepAlive ??= outsideAnyCall(context.id, () => this.#keepAlive());
    void done.then(() => this.#forget(id, task));
    return true;
  }

  /** Passes a cancel or a reply to a task, and gives the task's response once that is stored. False if it is not running here. */
  async tell(id: unknown, message: (task: TaskRun) => unknown): Promise<unknown> {
    const task = this.#running.get(String(id))?.task;
    if (!task) return false;
    const response = message(task) ?? true;
    await task.written();
    return response;
  }

  /** Fails every task, and resolves when that is stored. */
  async interrupt(): Promise<void> {
    this.#interrupted = true;
    const tasks = [...this.#running.values()].map(({ task }) => task);
    for (const task of tasks) task.interrupt();
    await Promise.all(tasks.map((task) => task.written()));
  }

  async idle(): Promise<void> {
    await Promise.all([...this.#running.values()].map(({ done }) => done));
  }

  #forget(id: string, task: TaskRun): void {
    if (this.#running.get(id)?.task === task) this.#running.delete(id);
    if (this.#running.size > 0) return;
    this.#stopKeepAlive?.();
    this.#stopKeepAlive = undefined;
  }

  /**
   * Until the function returned is called, it keeps the logs of quiet tasks from expiring, and has each task check
   * after a reconnect that nobody has ended it meanwhile.
   */
  #keepAlive(): () => void {
    const { transport } = this.caller.exchange;
    const each = (work: (task: TaskRun) => unknown) => () => {
      for (const { task } of this.#running.values()) work(task);
    };
    const watcher = { reconnected: each((task) => task.stopIfMarkedFailed()) };
    const silence = transport.limits.taskRetention / 3;
    const timer = setInterval(
      each((task) => task.restate(silence)),
      Math.min(silence / 2, MAX_DELAY),
    ).unref();
    transport.watch(watcher);
    return () => {
      clearInterval(timer);
      transport.unwatch(watcher);
    };
  }
}
