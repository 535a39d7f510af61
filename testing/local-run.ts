// One run of a local agent: it starts the agent, runs its actions and tasks, and stops it.
import type { AgentServices, ShutdownOptions } from "../src/agent/agent.js";
import type { AgentDefinition, NamedAction } from "../src/agent/definition.js";
import type { Handle } from "../src/agent/handle.js";
import type { Manager } from "../src/agent/manager.js";
import { checkArguments } from "../src/agent/schema.js";
import { type Call, scopes } from "../src/agent/scope.js";
import type { Task } from "../src/agent/task.js";
import type { StopReason } from "../src/exchange/registry/agent-record.js";
import type { StoredCell } from "../src/exchange/storage/state-repository.js";
import { isStream } from "../src/runtime/dispatch/stream-writer.js";
import { isAbort } from "../src/runtime/errors.js";
import { StateSnapshots } from "../src/runtime/state/state-snapshots.js";
import { TaskTable, type TaskTableServices } from "../src/tasks/task-table.js";
import { createLog } from "../src/telemetry/logs/log.js";
import { agentTracer } from "../src/telemetry/scope.js";
import { LyceumError, quote } from "../src/wire/errors.js";
import { DEFAULT_LIMITS } from "../src/wire/limits.js";
import { errorOf, thrown } from "../src/wire/outcome.js";
import { bind, copy, encode } from "./local-values.js";

/** What outlives a run: the agent's address and what it has stored. */
export interface LocalHome extends Pick<TaskTableServices, "journal" | "history" | "clock"> {
  readonly id: string;
  readonly manager: Manager | undefined;
  handle(): Handle;
  task(id: string): Task;
}

export class LocalRun implements AgentServices {
  readonly id: string;
  readonly log: AgentServices["log"];
  readonly tracer: AgentServices["tracer"];
  readonly #abort = new AbortController();
  readonly signal: AbortSignal = this.#abort.signal;
  readonly tasks: TaskTable;
  #started: Promise<void> | undefined;
  #stopped: Promise<void> | undefined;

  /** `stored` is the state that the run before this one left. */
  constructor(
    readonly definition: AgentDefinition,
    private readonly home: LocalHome,
    private readonly stored?: Map<string, StoredCell>,
  ) {
    const agent = { id: home.id, type: definition.profile.type };
    this.id = home.id;
    this.log = createLog(agent);
    this.tracer = agentTracer(agent.type);
    this.tasks = new TaskTable({
      agent,
      definition,
      bind,
      encode,
      journal: home.journal,
      clock: home.clock,
      limits: DEFAULT_LIMITS,
      run: "local",
      stopping: this.signal,
      mailbox: () => "local",
      history: (id) => home.history(id),
      commit: async () => {},
      inScope: (inherited, work) => scopes.run({ agent: this.id, inherited }, work),
      ownsId: async () => true,
      changed() {},
    });
  }

  get manager(): Manager {
    if (this.home.manager) return this.home.manager;
    throw new LyceumError("UNAVAILABLE", "A local agent has no manager. Give it one: localHandle(agent, { manager }).");
  }

  get isStopped(): boolean {
    return this.#stopped !== undefined;
  }

  self(): Handle {
    return this.home.handle();
  }

  /** Does for the agent what a launch would. Its state is kept in memory only. */
  bindAgent(): void {
    this.definition.bind(this);
    for (const [, cell] of this.definition.cells) cell.observer = { touch() {}, async save() {} };
  }

  /** Loads the state, runs `onStart` and resumes the durable tasks, the first time that it is called. */
  start(): Promise<void> {
    this.#started ??= scopes.run({ agent: this.id }, async () => {
      if (this.stored) await this.#snapshots(this.stored).restore();
      await this.definition.start();
      await this.tasks.resume();
    });
    return this.#started;
  }

  /** The state as it would be stored. */
  snapshot(): Map<string, StoredCell> {
    const cells = new Map(this.stored);
    this.#snapshots(cells).take();
    return cells;
  }

  shutdown({ error }: ShutdownOptions): Promise<void> {
    this.#stopped ??= this.#stop(error === undefined ? "shutdown" : "error");
    // The agent does not await its own request, and a later `$shutdown` reports what `onStop` threw.
    this.#stopped.catch(() => {});
    return this.#stopped;
  }

  async run(action: NamedAction, given: unknown[], call: Call): Promise<unknown> {
    const { name, member } = action;
    const { agent, profile } = this.definition;
    await this.start();
    const args = member.input ? await checkArguments(`${profile.type}/${name}`, member.input, given) : given;
    if (member.kind === "task") return this.home.task(await this.tasks.startTask(call.id, action, args));
    const remotely = async <T>(work: () => T) => {
      try {
        return await scopes.run({ agent: this.id, call }, work);
      } catch (error) {
        throw isAbort(error, call.signal) ? call.signal.reason : errorOf(thrown(error), bind);
      }
    };
    const result = await remotely(() => member.run.apply(agent, args));
    if (!isStream(result)) return copy(result, "result");
    const stream = (async function* () {
      const items = result[Symbol.asyncIterator]();
      try {
        for (let step = await remotely(() => items.next()); !step.done; step = await remotely(() => items.next())) {
          yield copy(step.value, "item");
        }
      } finally {
        await items.return?.();
      }
    })();
    return Object.assign(stream, { [Symbol.asyncDispose]: async () => void (await stream.return()) });
  }

  #snapshots(cells: Map<string, StoredCell>): StateSnapshots {
    const { id, definition } = this;
    return new StateSnapshots({ id, type: definition.profile.type, definition, limits: DEFAULT_LIMITS, bind }, cells);
  }

  /** There is no grace: a step that is running is cut short, as by a crash. */
  async #stop(reason: StopReason): Promise<void> {
    this.#abort.abort(new LyceumError("CANCELLED", `Agent ${quote(this.id)} is stopping.`));
    await Promise.all([this.tasks.interrupt(), this.tasks.leave()]);
    const [start] = await Promise.allSettled(this.#started ? [this.#started] : []);
    if (start?.status === "fulfilled") await scopes.run({ agent: this.id }, () => this.definition.agent.onStop(reason));
  }
}
