import type { NamedAction } from "../agent/anatomy.js";
import { scopes } from "../agent/scope.js";
import { TaskLog } from "../exchange/task-log.js";
import { Job } from "../tasks/job.js";
import type { Task, TaskContext } from "../tasks/types.js";
import { inject } from "../telemetry/carrier.js";
import { traceOnly } from "../telemetry/outbound.js";
import type { Runtime } from "./runtime.js";

/** The tasks that an agent is running. They take no slot, and belong to no call once they have started. */
export class Jobs {
  readonly running = new Map<string, { job: Job; action: string; since: number; done: Promise<void> }>();
  #interrupted = false;

  constructor(private readonly runtime: Runtime) {}

  /** Starts a task, unless one with this id exists. */
  async start(id: string, { name, member }: NamedAction, args: unknown[]): Promise<Task> {
    const { runtime } = this;
    const { caller, plan, anatomy } = runtime;
    const trace = traceOnly(inject() ?? scopes.getStore()?.legacy?.headers);
    const owner = { agent: runtime.id, run: plan.run, action: name, trace };
    const job = new Job(new TaskLog(caller.exchange, id), owner, runtime.maxValueBytes);
    if (await job.submit()) {
      if (this.#interrupted) job.interrupt();
      const work = (context: TaskContext) => member.run.call(anatomy.agent, context, ...args);
      const done = scopes.run({ agent: runtime.id }, () => job.run(runtime, work, () => runtime.saveState()));
      this.running.set(id, { job, action: name, since: Date.now(), done });
      void done.then(() => this.running.delete(id));
    }
    return caller.task(id);
  }

  /** Passes a client's word to a task, and waits until that is stored. False if the task is not running here. */
  async tell(id: unknown, word: (job: Job) => unknown): Promise<boolean> {
    const job = this.running.get(String(id))?.job;
    if (!job) return false;
    const heard = word(job) !== false;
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
}
