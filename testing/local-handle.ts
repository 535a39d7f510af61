// `localHandle()`: runs an agent in the test's own process with no server, behind an ordinary handle.
import { type Agent, type AgentServices, bindingOf, type ShutdownOptions } from "../src/agent/agent.js";
import { AgentDefinition, type NamedAction } from "../src/agent/definition.js";
import type { AgentStatus, Handle } from "../src/agent/handle.js";
import type { Manager } from "../src/agent/manager.js";
import { checkArguments } from "../src/agent/schema.js";
import { type Call, scopes } from "../src/agent/scope.js";
import type { NotifyOptions, WebhookOptions } from "../src/agent/task.js";
import { LATE, within } from "../src/async/timers.js";
import { randomName } from "../src/exchange/nats/subjects.js";
import type { StopReason } from "../src/exchange/registry/agent-record.js";
import type { WebhookRegistration } from "../src/exchange/storage/webhook-store.js";
import { type CallSettings, createHandle, type Target } from "../src/handle/handle-proxy.js";
import { generateId } from "../src/manager/launch-plan.js";
import { isStream } from "../src/runtime/dispatch/stream-writer.js";
import { isAbort } from "../src/runtime/errors.js";
import { TaskClient, type TaskClientServices } from "../src/tasks/task-client.js";
import { TaskRun } from "../src/tasks/task-run.js";
import { deliver, openWebhook } from "../src/tasks/webhook-delivery.js";
import { allowedBy } from "../src/tasks/webhook-policy.js";
import { plainFormat, webhookRegistrationFor } from "../src/tasks/webhook-registration.js";
import { createLog } from "../src/telemetry/logs/log.js";
import { agentTracer } from "../src/telemetry/scope.js";
import { LyceumError, quote } from "../src/wire/errors.js";
import { DEFAULT_LIMITS } from "../src/wire/limits.js";
import { checkKeys, checkName } from "../src/wire/option-checks.js";
import { errorOf, thrown } from "../src/wire/outcome.js";
import type { Binder, Reference } from "../src/wire/tags.js";
import { decodeValue } from "../src/wire/value-reader.js";
import { encodeValue } from "../src/wire/value-writer.js";
import { MemoryHistory } from "./memory-history.js";

/** How `localHandle` runs its agent. */
export interface LocalOptions {
  id?: string;
  /** What the agent gets as `this.manager`. */
  manager?: Manager;
  /** Where `task.notify` may post, as for `connect`. */
  webhooks?: WebhookOptions;
}

/**
 * The handles and tasks that have been encoded into a value, by address, so that decoding gives the same objects back.
 */
const passed = new Map<string, WeakRef<object>>();
const bind: Binder = (reference) => passed.get(JSON.stringify(reference))?.deref();

/** The local agents by id, for `currentCall().sourceHandle`. */
const locals = new Map<string, WeakRef<LocalTarget>>();

function copy(value: unknown, what: string): unknown {
  const note = (reference: Reference, object: object) => passed.set(JSON.stringify(reference), new WeakRef(object));
  return decodeValue(encodeValue(value, what, undefined, { onReference: note }), bind);
}

/**
 * A handle to an agent in this process, for unit tests with no server. Values, errors, schemas, streams and tasks
 * behave as in a real call. `onStart` runs before the first call, and `onStop` at `$shutdown`. Loops do not run.
 */
export function localHandle<A extends Agent>(agent: A, options: LocalOptions = {}): Handle<A> {
  checkKeys("localHandle()", options, ["id", "manager", "webhooks"]);
  if (!bindingOf(agent)) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      "localHandle() takes an instance of an agent: localHandle(new Counter()).",
    );
  }
  const target = new LocalTarget(new AgentDefinition(agent), options);
  target.bindAgent();
  return createHandle(target) as Handle<A>;
}

class LocalTarget implements Target, AgentServices {
  readonly id: string;
  readonly reference: Reference;
  readonly log: AgentServices["log"];
  readonly tracer: AgentServices["tracer"];
  readonly #abort = new AbortController();
  readonly signal = this.#abort.signal;
  readonly #tasks = new Map<string, { taskRun: TaskRun; history: MemoryHistory }>();
  /** The answers to calls that had an `id`, for their repeats. */
  readonly #answers = new Map<string, Promise<unknown>>();
  #started: Promise<unknown> | undefined;
  #stopped: Promise<void> | undefined;

  constructor(
    private readonly definition: AgentDefinition,
    private readonly options: LocalOptions,
  ) {
    const { type } = definition.profile;
    this.id = options.id ?? generateId(type);
    checkName("An agent's id", this.id);
    this.reference = ["Handle", this.id];
    this.log = createLog({ id: this.id, type });
    this.tracer = agentTracer(type);
  }

  /** Does for the agent what a launch would. Its state is kept in memory only. */
  bindAgent(): void {
    locals.set(this.id, new WeakRef(this));
    this.definition.bind(this);
    for (const [, cell] of this.definition.cells) cell.observer = { touch() {}, async save() {} };
  }

  get manager(): Manager {
    if (this.options.manager) return this.options.manager;
    throw new LyceumError("UNAVAILABLE", "A local agent has no manager. Give it one: localHandle(agent, { manager }).");
  }

  self(): Handle {
    return createHandle(this);
  }

  async status(): Promise<AgentStatus> {
    return this.#stopped ? "terminated" : "online";
  }

  /** The agent passes its options here, and a handle whether to terminate. */
  shutdown(how?: ShutdownOptions | boolean): Promise<void> {
    const failed = typeof how === "object" && how.error !== undefined;
    this.#stopped ??= this.#stop(failed ? "error" : "shutdown");
    // The agent does not await its own request, and a later `$shutdown` reports what `onStop` threw.
    this.#stopped.catch(() => {});
    return this.#stopped;
  }

  async call(name: string, given: unknown[], options: CallSettings): Promise<unknown> {
    const { definition, id } = this;
    if (this.#stopped) throw new LyceumError("AGENT_TERMINATED", `Agent ${quote(id)} has been shut down.`);
    const args = copy(given, "args") as unknown[];
    this.#started ??= scopes.run({ agent: id }, () => definition.start());
    if (name === "$ping" || name === "$describe") return this.#started.then(() => definition.describe(id));
    const action = definition.actions.get(name);
    if (!action) throw definition.unknownAction(id, name);

    const abort = new AbortController();
    const { timeout = Number.POSITIVE_INFINITY } = options;
    const source = scopes.getStore()?.agent;
    const call = {
      id: options.id ?? randomName(),
      source: source ?? "client:local",
      sourceHandle: source === undefined ? undefined : locals.get(source)?.deref()?.self(),
      signal: AbortSignal.any([abort.signal, this.signal]),
      deadline: Number.isFinite(timeout) ? Date.now() + timeout : undefined,
    };
    const run = () => this.#answers.get(call.id) ?? this.#run(action, args, call);
    const running = options.signal?.aborted ? new Promise(() => {}) : run();
    if (options.id !== undefined && !options.signal?.aborted) this.#answers.set(call.id, running);
    if (options.oneWay) return void running.catch((error) => this.log.error("A one-way message failed", { error }));
    const result = await within(timeout, running, options.signal);
    if (result !== LATE) return result;
    const [code, how] = options.signal?.aborted
      ? (["CANCELLED", "was cancelled"] as const)
      : (["TIMEOUT", "timed out"] as const);
    abort.abort(new LyceumError(code, `The call to ${quote(name)} of agent ${quote(id)} ${how}.`));
    throw abort.signal.reason;
  }

  async #stop(reason: StopReason): Promise<void> {
    this.#abort.abort(new LyceumError("CANCELLED", `Agent ${quote(this.id)} is stopping.`));
    for (const { taskRun } of this.#tasks.values()) taskRun.interrupt();
    const [start] = await Promise.allSettled(this.#started ? [this.#started] : []);
    if (start?.status === "fulfilled") await scopes.run({ agent: this.id }, () => this.definition.agent.onStop(reason));
  }

  async #run({ name, member }: NamedAction, given: unknown[], call: Call): Promise<unknown> {
    const { agent, profile } = this.definition;
    await this.#started;
    const args = member.input ? await checkArguments(`${profile.type}/${name}`, member.input, given) : given;
    if (member.kind === "task")
      return this.#startTask(call.id, name, (context) => member.run.call(agent, context, ...args));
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

  async #startTask(id: string, action: string, work: Parameters<TaskRun["run"]>[1]): Promise<TaskClient> {
    if (!this.#tasks.has(id)) {
      const history = new MemoryHistory(id);
      const taskRun = new TaskRun(history, { agent: this.id, run: "local", action }, DEFAULT_LIMITS.maxValueBytes);
      this.#tasks.set(id, { taskRun, history });
      await taskRun.submit();
      const subject = { id: this.id, type: this.definition.profile.type };
      void scopes.run({ agent: this.id }, () => taskRun.run(subject, work, async () => {}));
    }
    const { taskRun, history } = this.#tasks.get(id) as { taskRun: TaskRun; history: MemoryHistory };
    const add = async (registration: WebhookRegistration) => {
      const webhook = await openWebhook(registration, { allow: allowedBy(this.options.webhooks) });
      const claim = async () => true;
      void deliver(registration, webhook, {
        task,
        format: plainFormat,
        trace: undefined,
        from: 0,
        claim,
        stopRetrying: this.signal,
      });
    };
    const services: TaskClientServices = {
      webhookDispatcher: { add, standBy() {} },
      bind,
      grace: 0,
      signal: new AbortController().signal,
      history: () => history,
      runState: async () => "running",
      async control(_agent, control, [, value]) {
        if (control === "$notify") return add(webhookRegistrationFor(id, value as NotifyOptions));
        if (control === "$cancel") taskRun.cancel();
        const accepted = control === "$cancel" || taskRun.reply(copy(value, "reply"));
        await taskRun.written();
        return accepted;
      },
    };
    const task = new TaskClient(services, id);
    return task;
  }
}
