import type { NamedAction } from "../../agent/definition.js";
import { scopes } from "../../agent/scope.js";
import type { Task, TaskContext } from "../../agent/task.js";
import { MAX_DELAY } from "../../async/timers.js";
import { TaskLog } from "../../exchange/storage/task-log.js";
import { TaskRun } from "../../tasks/task-run.js";
import { inject } from "../../telemetry/propagation.js";
import { traceOnly } from "../../telemetry/webhook-trace.js";
import type { AgentRun } from "../agent-run.js";

/** A task whose function has not returned. */
interface Running {
  job: TaskRun;
  action: string;
  since: number;
  traceId: string | undefined;
  done: Promise<void>;
}

/** The tasks that an agent is running. They take no slot, and belong to no call once they have started. */
export class TaskRunner {
  readonly running = new Map<string, Running>();
  #interrupted = false;
  #stopTending: (() => void) | undefined;

  constructor(private readonly runtime: AgentRun) {}

  /** Starts a task, unless one with this id exists. */
  async start(id: string, { name, member }: NamedAction, args: unknown[]): Promise<Task> {
    const { runtime } = this;
    const { caller, plan, definition } = runtime;
    const headers = inject() ?? scopes.getStore()?.inherited?.headers;
    const trace = traceOnly(headers);
    const owner = { agent: runtime.id, run: plan.run, action: name, trace };
    const job = new TaskRun(new TaskLog(caller.exchange, id), owner, runtime.maxValueBytes);
    if (await job.submit()) {
      if (this.#interrupted) job.interrupt();
      const work = (context: TaskContext) => member.run.call(definition.agent, context, ...args);
      // Its calls name it as their parent, and inherit no deadline and no cancellation.
      const scope = { agent: runtime.id, inherited: { id, headers } };
      const done = scopes.run(scope, () => job.run(runtime, work, () => runtime.saveState()));
      this.running.set(id, { job, action: name, since: Date.now(), traceId: trace?.traceparent?.split("-")[1], done });
      this.#stopTending ??= runtime.detached(() => this.#tend());
      void done.then(() => this.#forget(id, job));
    }
    return caller.task(id);
  }

  /** Passes a client's word to a task, and gives its answer once that is stored. False if it is not running here. */
  async tell(id: unknown, word: (job: TaskRun) => unknown): Promise<unknown> {
    const job = this.running.get(String(id))?.job;
    if (!job) return false;
    const heard = word(job) ?? true;
    await job.written();
    return heard;
  }

  /** Fails every task, and resolves when that is stored. */
  async interrupt(): Promise<void> {
    this.#interrupted = true;
    const jobs = [...this.running.values()].map(({ job }) => job);
    for (const job of jobs) job.interrupt();
    await Promise.all(jobs.map((job) => job.written()));
  }

  async idle(): Promise<void> {
    await Promise.all([...this.running.values()].map(({ done }) => done));
  }

  #forget(id: string, job: TaskRun): void {
    if (this.running.get(id)?.job === job) this.running.delete(id);
    if (this.running.size > 0) return;
    this.#stopTending?.();
    this.#stopTending = undefined;
  }

  /** Looks after the tasks that make no updates, until the function returned is called. */
  #tend(): () => void {
    const { watchers, limits } = this.runtime.caller.exchange.transport;
    const each = (work: (job: TaskRun) => unknown) => () => {
      for (const { job } of this.running.values()) work(job);
    };
    const watcher = { reconnected: each((job) => job.checkStanding()) };
    const silence = limits.taskRetention / 3;
    const timer = setInterval(
      each((job) => job.restate(silence)),
      Math.min(silence / 2, MAX_DELAY),
    ).unref();
    watchers.add(watcher);
    return () => {
      clearInterval(timer);
      watchers.delete(watcher);
    };
  }
}
