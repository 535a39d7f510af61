// Connects an agent's table of tasks to its run and to the server. A task takes no slot, and belongs to no call once it
// has started.
import type { NamedAction } from "../../agent/definition.js";
import { scopes } from "../../agent/scope.js";
import type { Task } from "../../agent/task.js";
import { MAX_DELAY, realTimers, userDelay } from "../../async/timers.js";
import { TaskJournal } from "../../exchange/storage/task-journal.js";
import { TaskLog } from "../../exchange/storage/task-log.js";
import type { Caller } from "../../handle/caller.js";
import { TaskTable } from "../../tasks/task-table.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { Lazy } from "../lazy.js";
import { outsideAnyCall, type RunContext, runAgentCode } from "../run-context.js";
import { type Persistence, saveState } from "../state/persistence.js";

/** What tasks need from the rest of the run. */
interface TaskRunnerPeers {
  caller: Pick<Caller, "exchange" | "task">;
  persistence: Lazy<Persistence>;
  /** The name of the agent's mailbox. */
  mailbox(): string;
}

const REAL_CLOCK = { now: () => Date.now(), delay: userDelay };

/**
 * Whether a run must look for tasks that earlier runs left. A class that has lost its last durable task must too, to fail
 * them: their clients would wait for ever. It never rejects.
 */
export async function mayInheritTasks(
  { id, definition, plan }: RunContext,
  { stores }: Pick<Caller["exchange"], "stores">,
): Promise<boolean> {
  if (plan.unused) return false;
  return definition.hasDurableTasks || new TaskJournal(stores.registry, id).hasOpenTasks().catch(() => false);
}

export class TaskRunner extends TaskTable {
  /** Set while there is any task. */
  #stopKeepAlive: (() => void) | undefined;

  constructor(
    private readonly context: RunContext,
    private readonly peers: TaskRunnerPeers,
  ) {
    const { id, definition, plan, limits, bind, signal } = context;
    const { exchange } = peers.caller;
    super({
      agent: context,
      definition,
      limits,
      bind,
      run: plan.run,
      stopping: signal,
      clock: REAL_CLOCK,
      mailbox: peers.mailbox,
      journal: new TaskJournal(exchange.stores.registry, id),
      history: (task) => new TaskLog(exchange, task),
      encode: (value, what) => encodeValue(value, what, limits.maxValueBytes),
      lapse: () => context.lease.lapse(),
      commit: () => saveState(context, peers.persistence),
      inScope: (inherited, work) => runAgentCode(context, () => scopes.run({ agent: id, inherited }, work)),
      ownsId: async () => (await exchange.registry.read(id))?.owner?.run === plan.run,
      changed: (hasTasks) => this.#keepAlive(hasTasks),
    });
  }

  /** Starts the task of a call. */
  async start(call: string, action: NamedAction, args: unknown[], isGlobal?: boolean): Promise<Task> {
    return this.peers.caller.task(await this.startTask(call, action, args, isGlobal));
  }

  /** A client has replied to a task or cancelled it while the agent was away, or a sleep has ended. */
  async wake(): Promise<void> {
    // The start of a class without durable tasks goes on even if it can't read the journal.
    if (!this.context.definition.hasDurableTasks) await outsideAnyCall(this.context.id, () => this.resume());
    await this.checkHistories();
  }

  /** Keeps the histories of quiet tasks from expiring, and has each task look at its history after a reconnect. */
  #keepAlive(isNeeded: boolean): void {
    this.#stopKeepAlive?.();
    this.#stopKeepAlive = undefined;
    if (!isNeeded) return;
    const { transport } = this.peers.caller.exchange;
    const watcher = { reconnected: () => void this.checkHistories() };
    const silence = transport.limits.taskRetention / 3;
    const restate = () => {
      for (const { task } of this.running) task.restate(silence);
    };
    const interval = Math.min(silence / 2, MAX_DELAY);
    const timer = outsideAnyCall(this.context.id, () => realTimers.setInterval(restate, interval).unref());
    transport.watch(watcher);
    this.#stopKeepAlive = () => {
      realTimers.clearInterval(timer);
      transport.unwatch(watcher);
    };
  }
}
