// `localHandle()`: runs an agent in the test's own process with no server, behind an ordinary handle.

import { type Agent, bindingOf } from "../src/agent/agent.js";
import { AgentDefinition, type NamedAction } from "../src/agent/definition.js";
import type { AgentStatus, Handle, HandleControls } from "../src/agent/handle.js";
import type { Manager } from "../src/agent/manager.js";
import { scopes } from "../src/agent/scope.js";
import type { NotifyOptions, Task, WebhookOptions } from "../src/agent/task.js";
import { Deferred } from "../src/async/deferred.js";
import { LATE, userDelay, within } from "../src/async/timers.js";
import { randomName } from "../src/exchange/nats/subjects.js";
import type { WebhookRegistration } from "../src/exchange/storage/webhook-store.js";
import { type CallSettings, createHandle, type Target, targetOf } from "../src/handle/handle-proxy.js";
import { generateId } from "../src/manager/launch-plan.js";
import type { TaskClock } from "../src/tasks/durable/durable-services.js";
import { TaskClient, type TaskClientServices } from "../src/tasks/task-client.js";
import { deliver, openWebhook } from "../src/tasks/webhook-delivery.js";
import { allowedBy } from "../src/tasks/webhook-policy.js";
import { plainFormat, webhookRegistrationFor } from "../src/tasks/webhook-registration.js";
import { LyceumError, quote } from "../src/wire/errors.js";
import { checkKeys, checkName } from "../src/wire/option-checks.js";
import type { Reference } from "../src/wire/tags.js";
import { type LocalHome, LocalRun } from "./local-run.js";
import { LocalSchedules } from "./local-schedules.js";
import { bind, copy } from "./local-values.js";
import { MemoryHistory } from "./memory-history.js";
import { MemoryJournal } from "./memory-journal.js";
import { ManualClock, type TestClock } from "./test-clock.js";

/** How `localHandle` runs its agent. */
export interface LocalOptions {
  id?: string;
  /** What the agent gets as `this.manager`. */
  manager?: Manager;
  /** Where `task.notify` may post, as for `connect`. */
  webhooks?: WebhookOptions;
  /** From `testClock()`. Without one, sleeps and schedules take real time. */
  clock?: TestClock;
}

/** The local agents by id, for `currentCall().sourceHandle`. */
const locals = new Map<string, WeakRef<LocalTarget>>();

/**
 * A handle to an agent in this process, for unit tests with no server. Values, errors, schemas, streams and tasks
 * behave as in a real call. `onStart` runs before the first call, and `onStop` at `$shutdown`. Loops do not run.
 */
export function localHandle<A extends Agent>(agent: A, options: LocalOptions = {}): Handle<A> {
  checkKeys("localHandle()", options, ["id", "manager", "webhooks", "clock"]);
  const { clock } = options;
  if (clock !== undefined && !(clock instanceof ManualClock)) {
    throw new LyceumError("INVALID_ARGUMENT", "clock must be one that testClock() has made.");
  }
  const definition = definitionOf(agent, "localHandle(new Counter())");
  const target = new LocalTarget(definition, options, clock);
  target.open();
  return target.handle() as Handle<A>;
}

/**
 * Replaces the agent behind a local handle, as a deploy or a crash would. The new instance gets the old one's state,
 * and runs its durable tasks again from their records.
 */
export async function relaunch(handle: HandleControls, agent: Agent): Promise<void> {
  const target = targetOf(handle);
  if (!(target instanceof LocalTarget)) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      "relaunch() takes a handle from localHandle(). Launch a real agent again.",
    );
  }
  await target.relaunch(definitionOf(agent, "relaunch(handle, new Counter())"));
}

function definitionOf(agent: Agent, example: string): AgentDefinition {
  if (bindingOf(agent)) return new AgentDefinition(agent);
  const name = example.slice(0, example.indexOf("("));
  throw new LyceumError("INVALID_ARGUMENT", `${name}() takes an instance of an agent: ${example}.`);
}

class LocalTarget implements Target, LocalHome {
  readonly id: string;
  readonly reference: Reference;
  readonly manager: Manager | undefined;
  readonly journal = new MemoryJournal();
  readonly clock: TaskClock;
  readonly schedules: LocalSchedules;
  readonly #histories = new Map<string, MemoryHistory>();
  /** The answers to calls that had an `id`, for their repeats. */
  readonly #answers = new Map<string, Promise<unknown>>();
  #run: LocalRun;
  /** Set while one run is being replaced by the next. */
  #relaunching: Promise<void> | undefined;

  constructor(
    definition: AgentDefinition,
    private readonly options: LocalOptions,
    private readonly testClock: ManualClock | undefined,
  ) {
    this.id = options.id ?? generateId(definition.profile.type);
    checkName("An agent's id", this.id);
    this.reference = ["Handle", this.id];
    this.manager = options.manager;
    this.clock = testClock ?? { now: () => Date.now(), delay: userDelay };
    this.#run = new LocalRun(definition, this);
    this.schedules = new LocalSchedules({
      clock: this.clock,
      isOver: () => this.#run.isStopped && !this.#relaunching,
      checkCall: (action) => this.#actionNamed(action),
      fire: async (action, args) => {
        await this.#relaunching;
        await this.call(action, args, {}).catch((error) => this.#run.log.error("A scheduled call failed", { error }));
      },
    });
  }

  open(): void {
    locals.set(this.id, new WeakRef(this));
    this.testClock?.waitFor(() => this.#run.tasks.isReplaying);
    this.#run.bindAgent();
  }

  async relaunch(definition: AgentDefinition): Promise<void> {
    const replaced = new Deferred();
    this.#relaunching = replaced.promise;
    try {
      await this.#run.shutdown({});
      this.#run = new LocalRun(definition, this, this.#run.snapshot());
      this.#run.bindAgent();
    } finally {
      this.#relaunching = undefined;
      replaced.resolve();
    }
    await this.#run.start();
  }

  handle(): Handle {
    return createHandle(this);
  }

  history(id: string): MemoryHistory {
    const history = this.#histories.get(id) ?? new MemoryHistory(id);
    this.#histories.set(id, history);
    return history;
  }

  async status(): Promise<AgentStatus> {
    return this.#run.isStopped ? "terminated" : "online";
  }

  shutdown(): Promise<void> {
    this.schedules.clear();
    return this.#run.shutdown({});
  }

  async call(name: string, given: unknown[], options: CallSettings): Promise<unknown> {
    const { id } = this;
    const run = this.#run;
    const { definition } = run;
    if (run.isStopped) throw new LyceumError("AGENT_TERMINATED", `Agent ${quote(id)} has been shut down.`);
    const args = copy(given, "args") as unknown[];
    const started = run.start();
    // Each call reports a failed start by itself.
    started.catch(() => {});
    if (name === "$ping" || name === "$describe") return started.then(() => definition.describe(id));
    const action = this.#actionNamed(name);

    const abort = new AbortController();
    const { timeout = Number.POSITIVE_INFINITY } = options;
    const source = scopes.getStore()?.agent;
    const call = {
      id: options.id ?? randomName(),
      source: source ?? "client:local",
      sourceHandle: source === undefined ? undefined : locals.get(source)?.deref()?.handle(),
      signal: AbortSignal.any([abort.signal, run.signal]),
      deadline: Number.isFinite(timeout) ? Date.now() + timeout : undefined,
    };
    const running = options.signal?.aborted
      ? new Promise(() => {})
      : (this.#answers.get(call.id) ?? run.run(action, args, call));
    if (options.id !== undefined && !options.signal?.aborted) this.#answers.set(call.id, running);
    if (options.oneWay) return void running.catch((error) => run.log.error("A one-way message failed", { error }));
    const result = await within(timeout, running, options.signal);
    if (result !== LATE) return result;
    const [code, how] = options.signal?.aborted
      ? (["CANCELLED", "was cancelled"] as const)
      : (["TIMEOUT", "timed out"] as const);
    abort.abort(new LyceumError(code, `The call to ${quote(name)} of agent ${quote(id)} ${how}.`));
    throw abort.signal.reason;
  }

  #actionNamed(name: string): NamedAction {
    const { definition } = this.#run;
    const action = definition.actions.get(name);
    if (!action) throw definition.unknownAction(this.id, name);
    return action;
  }

  task(id: string): Task {
    const add = async (registration: WebhookRegistration) => {
      const webhook = await openWebhook(registration, { allow: allowedBy(this.options.webhooks) });
      const delivery = { task, format: plainFormat, trace: undefined, from: 0, claim: async () => true };
      void deliver(registration, webhook, { ...delivery, stopRetrying: this.#run.signal });
    };
    const services: TaskClientServices = {
      webhookDispatcher: { add, standBy() {} },
      bind,
      grace: 0,
      signal: new AbortController().signal,
      history: () => this.history(id),
      runState: async () => "running",
      agentState: async () => "running",
      wake: async () => {},
      control: async (_agent, control, [, value, key]) => {
        if (control === "$notify") return add(webhookRegistrationFor(id, value as NotifyOptions));
        if (this.#run.isStopped) throw new LyceumError("AGENT_OFFLINE", `Agent ${quote(this.id)} has been shut down.`);
        return this.#run.tasks.tell(id, (each) =>
          control === "$cancel" ? each.cancel() : each.reply(copy(value, "reply"), key),
        );
      },
    };
    const task = new TaskClient(services, id);
    return task;
  }
}
