// The tasks that one run of an agent has. It starts them, and takes over the durable ones that earlier runs left.
import { createHash } from "node:crypto";
import type { AgentDefinition, NamedAction } from "../agent/definition.js";
import { type Scope, scopes } from "../agent/scope.js";
import type { TaskContext } from "../agent/task.js";
import { backoffDelay } from "../async/backoff.js";
import { pause } from "../async/timers.js";
import { randomName } from "../exchange/nats/subjects.js";
import type { OpenTask, TaskJournal } from "../exchange/storage/task-journal.js";
import { traceOnly } from "../telemetry/outside-requests.js";
import { continuing, inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { type Headers, traceIdIn } from "../wire/envelope.js";
import { LyceumError, quote } from "../wire/errors.js";
import { decodeValue } from "../wire/value-reader.js";
import type { DurableServices } from "./durable/durable-services.js";
import { DurableTaskRun } from "./durable/durable-task-run.js";
import { TaskRun } from "./task-run.js";
import { isFinal, type TaskHistory } from "./updates.js";

/** A task whose function has not returned. */
export interface RunningTask {
  id: string;
  task: TaskRun;
  action: string;
  /** In epoch milliseconds. */
  since: number;
  traceId: string | undefined;
}

/** Where the tasks run and are stored. */
export interface TaskTableServices extends DurableServices {
  definition: AgentDefinition;
  /** The names of this run and of the agent's mailbox. */
  run: string;
  mailbox(): string;
  journal: Omit<TaskJournal, "hasOpenTasks">;
  history(id: string): TaskHistory;
  /** Aborts when the agent begins to stop. */
  stopping: AbortSignal;
  /** Runs a task's code as this agent's, and as part of no call. */
  inScope<T>(inherited: Scope["inherited"], work: () => T): T;
  ownsId(): Promise<boolean>;
  /** The table has got its first task, or has lost its last. */
  changed(hasTasks: boolean): void;
}

const RELOAD_BACKOFF = { first: 10, max: 5000 };

export class TaskTable {
  readonly #running = new Map<string, RunningTask>();
  /** Resolves when this run is done with the task. A durable one is here also while its record is being read. */
  readonly #ends = new Map<string, Promise<void>>();
  /** The durable tasks whose records are being read. None of these promises rejects. */
  readonly #loads = new Map<string, Promise<unknown>>();
  /** Once the agent's tasks have been interrupted, a task that starts is so at once. */
  #interrupted = false;
  /** The earliest time at which a durable task that this run has left needs the agent again. */
  #wakeForLeft: number | undefined;

  constructor(private readonly services: TaskTableServices) {}

  get running(): Iterable<RunningTask> {
    return this.#running.values();
  }

  /** False if every task only waits for an answer or a sleep, so that the agent may stop. */
  get isWorking(): boolean {
    return this.#ends.size > this.#running.size || this.#tasks.some((task) => task.isWorking);
  }

  /** Whether some durable task is about to go on by itself. */
  get isReplaying(): boolean {
    return this.#durableTasks.some((task) => task.isReplaying);
  }

  /** When a durable task next needs the agent, in epoch milliseconds. It is still right after a stop. */
  get nextWake(): number | undefined {
    const times = this.#durableTasks.map((task) => task.wakeAt);
    const earliest = times.reduce((a, b) => Math.min(a, b), this.#wakeForLeft ?? Number.POSITIVE_INFINITY);
    return Number.isFinite(earliest) ? earliest : undefined;
  }

  /**
   * Starts the task of a call, unless this agent has done so before, and gives its id. That is the call's id. But task
   * ids are shared by the namespace and call ids are not, so if another agent's task has it, one is derived from it.
   * With `isGlobal` the caller wants one task in the namespace, whichever agent has it.
   */
  async startTask(call: string, action: NamedAction, args: unknown[], isGlobal = false): Promise<string> {
    const { agent, history } = this.services;
    const headers = inject() ?? scopes.getStore()?.inherited?.headers;
    const tryStart = (id: string) =>
      action.member.durable
        ? this.#startDurable(id, action, args, headers)
        : this.#startPlain(id, action, args, headers);
    if ((await tryStart(call)) || isGlobal) return call;
    const last = await history(call).last();
    if (!last || last.agent === agent.id) return call;
    const digest = createHash("sha256").update(`${agent.id}\n${call}`).digest("hex").slice(0, 16);
    const id = `${[...call].slice(0, 56).join("")}~${digest}`;
    await tryStart(id);
    return id;
  }

  /** Takes over the durable tasks that are open in the journal. It must not overlap the start of a durable task. */
  async resume(): Promise<void> {
    for (const open of await this.services.journal.openTasks()) {
      if (!this.#ends.has(open.id)) this.#track(open.id, this.#carryOn(open));
    }
  }

  /** Has each task look whether a client has written to its history. */
  async checkHistories(): Promise<void> {
    // A task that is being loaded may have read its history just before the client wrote.
    await Promise.all(this.#loads.values());
    await Promise.all(this.#tasks.map((task) => task.checkHistory()));
  }

  /** Passes a cancel or a reply to a task, and gives its response once that is stored. False if it is not running here. */
  async tell(id: unknown, message: (task: TaskRun) => unknown): Promise<unknown> {
    const task = this.#running.get(String(id))?.task;
    if (!task) return false;
    const response = await message(task);
    await task.written();
    return response;
  }

  /** Lets the durable tasks finish their running steps, and start no more. */
  drain(): void {
    for (const task of this.#durableTasks) task.drain();
  }

  /** Fails every task that is not durable, and resolves when that is stored. */
  async interrupt(): Promise<void> {
    this.#interrupted = true;
    const tasks = this.#tasks;
    for (const task of tasks) task.interrupt();
    await Promise.all(tasks.map((task) => task.written()));
  }

  /** Gives up the steps that still run. Resolves when the durable tasks have written all that they will. */
  async leave(): Promise<void> {
    const durable = [...this.#running.values()].filter(({ task }) => task instanceof DurableTaskRun);
    for (const task of this.#durableTasks) task.leave();
    await Promise.all(durable.filter(({ task }) => !isFinal(task.state)).map(({ id }) => this.#ends.get(id)));
  }

  async idle(): Promise<void> {
    await Promise.all(this.#ends.values());
  }

  get #tasks(): TaskRun[] {
    return [...this.#running.values()].map(({ task }) => task);
  }

  get #durableTasks(): DurableTaskRun[] {
    return this.#tasks.filter((task) => task instanceof DurableTaskRun);
  }

  /** False if a task with this id exists. */
  async #startPlain(id: string, action: NamedAction, args: unknown[], headers: Headers | undefined): Promise<boolean> {
    const { agent, history, limits, commit } = this.services;
    const task = new TaskRun(history(id), this.#owner(action.name, headers), limits.maxValueBytes);
    if (!(await task.submit())) return false;
    if (this.#interrupted) task.interrupt();
    const run = () => task.run(agent, this.#work(action, args), commit);
    this.#track(id, this.#run({ id, action: action.name, headers }, task, run));
    return true;
  }

  /** The journal comes first, so that a task that clients can see is never without one. */
  async #startDurable(id: string, { name }: NamedAction, args: unknown[], headers: Headers | undefined) {
    const { journal, encode, mailbox } = this.services;
    const open = { id, action: name, args: encode(args, "args"), headers, journal: randomName(), mailbox: mailbox() };
    if (!(await journal.open(open))) {
      // If the run that opened the task died before it wrote a history, the task has none until it is loaded.
      await this.#loads.get(id);
      return false;
    }
    const task = this.#durableRun(open, { entries: [], crashes: undefined });
    if (!(await task.submit())) return journal.remove(open).then(() => false);
    this.#track(id, this.#carryOn(open, task));
    return true;
  }

  /** Runs a durable task until it has finished or the agent stops. When a write has failed, it starts from the record. */
  async #carryOn(open: OpenTask, first?: DurableTaskRun): Promise<void> {
    const { agent, journal, stopping, ownsId, clock } = this.services;
    for (let tries = 0, task = first; ; tries++, task = undefined) {
      try {
        if (tries > 0 && !(await ownsId())) return;
        if (!task) {
          const loading = this.#load(open).finally(() => this.#loads.delete(open.id));
          this.#loads.set(open.id, Promise.allSettled([loading]));
          task = await loading;
        }
        if (task) await this.#runDurable(open, task);
        if (!task || task.hasFinished) return await journal.remove(open);
      } catch (error) {
        if (!stopping.aborted) report.taskNotStored(agent.id, open.id, error);
      }
      await pause(backoffDelay(RELOAD_BACKOFF, tries), stopping);
      if (!stopping.aborted) continue;
      const wakeAt = task?.wakeAt ?? clock.now();
      this.#wakeForLeft = Math.min(this.#wakeForLeft ?? wakeAt, wakeAt);
      return;
    }
  }

  /** Gives nothing if the task has finished, or if the history under its id is another agent's. */
  async #load(open: OpenTask): Promise<DurableTaskRun | undefined> {
    const { agent, journal, history } = this.services;
    const last = await history(open.id).last();
    if (last && (isFinal(last.state) || last.agent !== agent.id)) return undefined;
    const task = this.#durableRun(open, await journal.read(open));
    if (last) task.resume(last);
    // Its history has expired, or its first run died before it had written one.
    else if (!(await task.submit())) throw new Error("its history appeared while it was being read");
    report.taskResumed(agent.id, open.id);
    return task;
  }

  async #runDurable(open: OpenTask, task: DurableTaskRun): Promise<void> {
    const { agent, definition, bind, stopping, mailbox } = this.services;
    const action = definition.actions.get(open.action);
    const which = `task ${quote(open.id)}`;
    if (open.mailbox !== mailbox()) {
      task.fail(new LyceumError("AGENT_TERMINATED", `Agent ${quote(agent.id)} was terminated during ${which}.`));
    } else if (!action?.member.durable) {
      const message = `${agent.type} no longer has the durable task ${quote(open.action)}, so ${which} can't go on. Keep a task's name until those that are running have finished.`;
      task.fail(new LyceumError("UNKNOWN_ACTION", message));
    } else if (stopping.aborted) task.leave();
    const work = (job: TaskContext) =>
      this.#work(action as NamedAction, decodeValue(open.args, bind) as unknown[])(job);
    await this.#run(open, task, () => task.start(work));
  }

  #durableRun(open: OpenTask, stored: Awaited<ReturnType<TaskJournal["read"]>>): DurableTaskRun {
    const { history, journal } = this.services;
    return new DurableTaskRun(history(open.id), this.#owner(open.action, open.headers), this.services, {
      ...stored,
      add: (entry) => journal.add(open, entry),
      setCrashes: (crashes) => journal.setCrashes(open, crashes),
    });
  }

  /** A task's calls name it as their parent, and inherit no deadline and no cancellation. */
  async #run(about: Pick<OpenTask, "id" | "action" | "headers">, task: TaskRun, run: () => Promise<void>) {
    const { id, action, headers } = about;
    this.#running.set(id, { id, task, action, since: Date.now(), traceId: traceIdIn(headers) });
    await this.services.inScope({ id, headers }, () => continuing(headers, run));
    if (this.#running.get(id)?.task === task) this.#running.delete(id);
  }

  #track(id: string, end: Promise<void>): void {
    if (this.#ends.size === 0) this.services.changed(true);
    this.#ends.set(id, end);
    void end.then(() => {
      if (this.#ends.get(id) === end) this.#ends.delete(id);
      if (this.#ends.size === 0) this.services.changed(false);
    });
  }

  #work({ member }: NamedAction, args: unknown[]) {
    return (job: TaskContext) => member.run.call(this.services.definition.agent, job, ...args);
  }

  #owner(action: string, headers: Headers | undefined) {
    return { agent: this.services.agent.id, run: this.services.run, action, trace: traceOnly(headers) };
  }
}
