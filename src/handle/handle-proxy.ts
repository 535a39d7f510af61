// The object that users hold as a handle: a Proxy that turns `handle.add(1)` into a call on its target, and provides
// the `$` controls.

import { inspect } from "node:util";
import type { Description } from "../agent/description.js";
import type { AgentStatus, CallOptions, Handle, HandleControls, Schedule } from "../agent/handle.js";
import type { ScheduleOptions } from "../exchange/schedules/timing.js";
import type { Headers } from "../wire/envelope.js";
import { LyceumError } from "../wire/errors.js";
import { toJson, Unbound } from "../wire/json.js";
import { checkFlag, checkKeys, checkName, checkNumber, checkSignal } from "../wire/option-checks.js";
import { REFERENCE, type Reference } from "../wire/tags.js";
import { isFrameworkHook, isMarker } from "./framework-names.js";

/** The options of one call, with those that only the framework sets. */
export interface CallSettings extends CallOptions {
  oneWay?: boolean;
  /** The trace context of an outside request, which a process with no SDK passes on. */
  headers?: Headers | undefined;
  /** The call is the framework's own, and has no spans. */
  quiet?: boolean;
  /** If the call starts a task, its `id` names one task in the whole namespace, whichever agent has it. */
  globalId?: boolean;
  /** The id of the task that the call starts, if any. Those of the tasks that its action starts are derived from it. */
  taskId?: string;
}

/** The schedules of one agent. */
export interface TargetSchedules {
  add(options: ScheduleOptions, action: string, args: unknown[]): Promise<string>;
  remove(id: string): Promise<boolean>;
  list(): Promise<Schedule[]>;
}

/** What a handle stands for: one agent, a group of them, or one in this process. */
export interface Target {
  readonly id: string;
  readonly reference: Reference;
  /** A group has none. */
  readonly schedules?: TargetSchedules;
  call(action: string, args: unknown[], options: CallSettings): Promise<unknown>;
  status(): Promise<AgentStatus>;
  shutdown(terminate: boolean | undefined, options: CallOptions): Promise<void>;
}

/** Sends one call to the agent with this id. `type` is the agent's type, if the caller knows it. */
export type CallAgent = (
  id: string,
  type: string | undefined,
  action: string,
  args: unknown[],
  options: CallSettings,
) => Promise<unknown>;

/** A registered symbol, so that another copy of the package can find a handle's target too. */
const TARGET = Symbol.for("lyceum.target");
const OPTIONS = Symbol.for("lyceum.options");
const WITH_SETTINGS = Symbol.for("lyceum.withSettings");

const HOOK_LOOKUP_TIMEOUT = 2000;

/** The settings for a control: a built-in call such as `$ping`. It has no spans, and fails if the agent is offline. */
export function asControl({ timeout, signal }: CallOptions = {}): CallSettings {
  return { timeout, signal, ifOffline: "fail", quiet: true };
}

/** The object behind the Proxy. */
class Controls {
  readonly $id: string;
  readonly #target: Target;
  readonly #options: CallSettings;
  /** The functions made so far, by name, so that reading `handle.add` twice gives the same function. */
  #members: Map<string, unknown> | undefined;

  constructor(target: Target, options: CallSettings) {
    this.$id = target.id;
    this.#target = target;
    this.#options = options;
  }

  /** A name is a control, something that every object has, or else an action. */
  static readonly traps: ProxyHandler<Controls> = {
    get(controls, key) {
      if (typeof key === "string") return controls.#members?.get(key) ?? controls.#member(key);
      if (key === REFERENCE) return controls.#target.reference;
      if (key === OPTIONS) return controls.#options;
      if (key === WITH_SETTINGS) return controls[WITH_SETTINGS].bind(controls);
      return key === TARGET ? controls.#target : Reflect.get(controls, key);
    },
    set(_, key) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        `A handle's ${String(key)} can't be set. Call an action that changes it.`,
      );
    },
  };

  $with(options: CallOptions): Handle {
    checkOptions(options);
    return this[WITH_SETTINGS](options);
  }

  [WITH_SETTINGS](settings: CallSettings): Handle {
    return createHandle(this.#target, { ...this.#options, ...settings });
  }

  async $call(name: string, ...args: unknown[]): Promise<unknown> {
    return await this.#target.call(actionName(name), args, this.#options);
  }

  async $send(name: string, ...args: unknown[]): Promise<void> {
    await this.#target.call(actionName(name), args, { ...this.#options, oneWay: true });
  }

  async $schedule(when: ScheduleOptions, name: string, ...args: unknown[]): Promise<string> {
    return await schedulesOf(this.#target).add(when, actionName(name), args);
  }

  async $unschedule(id: string): Promise<boolean> {
    return await schedulesOf(this.#target).remove(id);
  }

  async $schedules(): Promise<Schedule[]> {
    return await schedulesOf(this.#target).list();
  }

  async $ping(): Promise<number> {
    const start = performance.now();
    await this.#target.call("$ping", [], asControl(this.#options));
    return performance.now() - start;
  }

  $status(): Promise<AgentStatus> {
    return this.#target.status();
  }

  $describe(): Promise<Description> {
    return this.#target.call("$describe", [], asControl(this.#options)) as Promise<Description>;
  }

  async $shutdown(options: { terminate?: boolean } = {}): Promise<void> {
    checkKeys("$shutdown()", options, ["terminate"]);
    checkFlag("terminate", options.terminate);
    await this.#target.shutdown(options.terminate, this.#options);
  }

  $terminate(): Promise<void> {
    return this.#target.shutdown(true, this.#options);
  }

  toJSON(): unknown {
    return JSON.parse(toJson(new Unbound(this.#target.reference)));
  }

  toString(): string {
    return `Handle(${inspect(this.$id)})`;
  }

  [inspect.custom](): string {
    return this.toString();
  }

  #member(name: string): unknown {
    if (name === "constructor") return Controls;
    if (isMarker(name) || (name.startsWith("$") && !(name in this))) return undefined;
    if (isFrameworkHook(name)) return (...args: unknown[]) => this.#callIfDeclared(name, args);
    const own: unknown = Reflect.get(this, name);
    if (own !== undefined && typeof own !== "function") return own;
    const member = own?.bind(this) ?? ((...args: unknown[]) => this.#target.call(name, args, this.#options));
    this.#members ??= new Map();
    this.#members.set(name, member);
    return member;
  }

  /** A service must start and stop even if the agent is away or busy, so an agent that can't be asked has no hook. */
  async #callIfDeclared(name: string, args: unknown[]): Promise<unknown> {
    const asked = this.#target.call("$describe", [], asControl({ timeout: HOOK_LOOKUP_TIMEOUT }));
    const description = (await asked.catch(() => undefined)) as Description | undefined;
    if (!description?.actions.some((action) => action.name === name)) return undefined;
    return await this.#target.call(name, args, this.#options);
  }
}

function schedulesOf({ schedules }: Target): TargetSchedules {
  if (schedules) return schedules;
  const message = "A handle from find() stands for no one agent, so it has no schedules. Use those of discover().";
  throw new LyceumError("INVALID_ARGUMENT", message);
}

function actionName(name: unknown): string {
  checkName("An action's name", name);
  if (!name.startsWith("$")) return name;
  throw new LyceumError("UNKNOWN_ACTION", `No action's name begins with "$". Use the handle's own controls.`);
}

function checkOptions(options: CallOptions): void {
  checkKeys("$with()", options, ["timeout", "signal", "ifOffline", "durable", "id"]);
  const { timeout, signal, ifOffline, id } = options;
  checkNumber("timeout", timeout, 0);
  checkFlag("durable", options.durable);
  if (id !== undefined) checkName("A call's id", id);
  checkSignal(signal);
  if (ifOffline !== undefined && ifOffline !== "queue" && ifOffline !== "fail") {
    throw new LyceumError("INVALID_ARGUMENT", 'ifOffline must be "queue" or "fail".');
  }
}

/** A handle to a target. */
export function createHandle(target: Target, options: CallSettings = {}): Handle {
  return new Proxy(new Controls(target, options), Controls.traps) as unknown as Handle;
}

/** Like `$with`, for the settings that only the framework may give. */
export function withSettings(handle: HandleControls, settings: CallSettings): Handle {
  return (handle as unknown as Controls)[WITH_SETTINGS](settings);
}

/** The options that `$with` has given a handle. */
export function optionsOf(handle: HandleControls): CallOptions {
  return (handle as { [OPTIONS]?: CallOptions })[OPTIONS] ?? {};
}

/** Whether this is a handle, of any copy of the package. */
export function isHandle(value: unknown): value is HandleControls {
  return (value as { [TARGET]?: Target } | null | undefined)?.[TARGET] !== undefined;
}

/** What a handle stands for. */
export function targetOf(handle: unknown): Target {
  const target = (handle as { [TARGET]?: Target } | null | undefined)?.[TARGET];
  if (target) return target;
  throw new LyceumError("INVALID_ARGUMENT", "Expected a handle, as launch() and handle() give. Is an await missing?");
}
