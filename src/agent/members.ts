// The functions that declare an agent's members: `action`, `task`, `loop`, `timer` and `event`. Each gives a value with
// a record under the key MEMBER. The agent may be run by another copy of the package, so those records are plain data
// whose keys must stay.
import { LyceumError } from "../wire/errors.js";
import { checkFlag, checkKeys, checkName, checkNumber } from "../wire/option-checks.js";
import { noteMember } from "./construction.js";
import type { Inputs, Outputs, Schema } from "./schema.js";
import type { DurableTaskContext, Task, TaskContext } from "./task.js";

/** The key under which a field says that it is a member. */
export const MEMBER: unique symbol = Symbol.for("lyceum.member");

// biome-ignore lint/suspicious/noExplicitAny: only `any` lets a function with any parameters match.
type AnyFunction = (...args: any[]) => unknown;

/** What callers and `$describe` are told about an action or a task. */
export interface ActionOptions<S extends readonly Schema[] = readonly Schema[]> {
  /** The name in `$describe` and in spans. The field's own name works as well. */
  name?: string;
  description?: string;
  /** One Standard Schema for each argument. The action gets what they give back. */
  input?: S;
}

/** What the runtime knows of an action or a task. `Args` is what a caller passes. */
export interface Callable<Args extends unknown[] = unknown[]> extends ActionOptions {
  readonly kind: "action" | "task";
  readonly run: AnyFunction;
  /** The task goes on in the next run after a stop or a crash. */
  readonly durable?: boolean;
  /** Only in the type. */
  readonly args?: Args;
  /** Starts a task from inside its agent. The runtime sets it. */
  start?: (args: unknown[]) => Promise<unknown>;
}

/** A field that handles can call. Inside the agent it is the function itself. */
export type Action<F extends AnyFunction, Args extends unknown[] = Parameters<F>> = F & {
  readonly [MEMBER]: Callable<Args>;
};

/** What the runtime knows of a loop, a timer or an event. */
export interface Background {
  readonly kind: "loop" | "timer" | "event";
  readonly run: (signal: AbortSignal) => unknown;
  readonly interval?: number;
  /** An event has been set since its handler last started. */
  pending?: boolean;
  /** The runtime sets it. */
  wake?: () => void;
}

/** A field that runs by itself. */
export interface Loop {
  readonly [MEMBER]: Background;
}

/** A field that runs when it is set. */
export interface AgentEvent extends Loop {
  /** Makes the handler run. Sets coalesce, and one made during a run causes one more run. */
  set(): void;
}

/** Declares an action: a function that handles can call. An async generator is a stream. */
export function action<F extends AnyFunction>(run: F): Action<F>;
export function action<const S extends readonly Schema[], R>(
  options: ActionOptions<S> & { input: S },
  run: (...args: Outputs<S>) => R,
): Action<(...args: Outputs<S>) => R, Inputs<S>>;
export function action<F extends AnyFunction>(options: ActionOptions & { input?: undefined }, run: F): Action<F>;
export function action(first: unknown, second?: unknown): unknown {
  const member = callable("action", first, second);
  // A function of its own, since the user's may be shared between agents.
  return Object.assign(
    function (this: unknown, ...args: unknown[]) {
      return member.run.apply(this, args);
    },
    { [MEMBER]: member },
  );
}

/** Declares a task: a long-running action with a status, artifacts and questions. A call gives a `Task` at once. */
export function task<A extends unknown[], R>(
  run: (job: TaskContext, ...args: A) => R,
): Action<(...args: A) => Promise<Task<Awaited<R>>>>;
export function task<const S extends readonly Schema[], R>(
  options: ActionOptions<S> & { input: S; durable: true },
  run: (job: DurableTaskContext, ...args: Outputs<S>) => R,
): Action<(...args: Inputs<S>) => Promise<Task<Awaited<R>>>, Inputs<S>>;
export function task<A extends unknown[], R>(
  options: ActionOptions & { input?: undefined; durable: true },
  run: (job: DurableTaskContext, ...args: A) => R,
): Action<(...args: A) => Promise<Task<Awaited<R>>>>;
export function task<const S extends readonly Schema[], R>(
  options: ActionOptions<S> & { input: S; durable?: boolean },
  run: (job: TaskContext, ...args: Outputs<S>) => R,
): Action<(...args: Inputs<S>) => Promise<Task<Awaited<R>>>, Inputs<S>>;
export function task<A extends unknown[], R>(
  options: ActionOptions & { input?: undefined; durable?: boolean },
  run: (job: TaskContext, ...args: A) => R,
): Action<(...args: A) => Promise<Task<Awaited<R>>>>;
export function task(first: unknown, second?: unknown): unknown {
  const member = callable("task", first, second);
  const start = async (...args: unknown[]) => {
    if (member.start) return member.start(args);
    throw new LyceumError("INVALID_ARGUMENT", "A task can't start before its agent is launched. Launch it first.");
  };
  return Object.assign(start, { [MEMBER]: member });
}

/** Declares a function that runs once, beside the actions. The signal aborts when the agent stops. */
export function loop(run: (signal: AbortSignal) => unknown): Loop {
  return { [MEMBER]: noteMember({ kind: "loop", run: checked("loop", run) }) };
}

/** Declares a function that runs at once and then every `ms`, never overlapping itself. */
export function timer(ms: number, run: (signal: AbortSignal) => unknown): Loop {
  if (typeof ms !== "number") {
    throw new LyceumError("INVALID_ARGUMENT", "timer() takes the milliseconds and then the function: timer(1000, fn).");
  }
  checkNumber("A timer's interval", ms, 0);
  return { [MEMBER]: noteMember({ kind: "timer", run: checked("timer", run), interval: ms }) };
}

/** Declares a function that runs after `.set()`. */
export function event(run: (signal: AbortSignal) => unknown): AgentEvent {
  const member: Background = noteMember({ kind: "event", run: checked("event", run) });
  return {
    [MEMBER]: member,
    set() {
      member.pending = true;
      member.wake?.();
    },
  };
}

function callable(kind: Callable["kind"], first: unknown, second: unknown): Callable {
  if (typeof first !== "object" || first === null) {
    if (second === undefined) return { kind, run: checked(kind, first) };
    const message = `${kind}() takes an object of options and then the function, as in ${kind}({ name: "add" }, fn).`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
  checkKeys(`${kind}()`, first, ["name", "description", "input", ...(kind === "task" ? ["durable"] : [])]);
  checkFlag("durable", (first as Callable).durable);
  const { name, input } = first as ActionOptions;
  if (name !== undefined) checkName("An action's name", name);
  if (input !== undefined && !(Array.isArray(input) && input.every((schema) => schema?.["~standard"]))) {
    const message = "`input` must be an array with one Standard Schema for each argument, such as [z.number()].";
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
  return { ...first, kind, run: checked(kind, second) };
}

function checked(kind: string, run: unknown): AnyFunction {
  if (typeof run !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", `${kind}() takes a function, but got ${typeof run}.`);
  }
  // Nobody would read such a generator, so its body would never run.
  const form = Object.prototype.toString.call(run);
  if (form === "[object GeneratorFunction]" || (form === "[object AsyncGeneratorFunction]" && kind !== "action")) {
    const fix = kind === "action" ? 'For a stream, write "async function*".' : "Give it a plain or an async function.";
    throw new LyceumError("INVALID_ARGUMENT", `${kind}() can't run this generator. ${fix}`);
  }
  return run as AnyFunction;
}
