// The public types of handles. src/handle implements them.
import type { ScheduleOptions } from "../exchange/schedules/timing.js";
import type { Agent } from "./agent.js";
import type { Description } from "./description.js";
import type { Action, Callable, MEMBER } from "./members.js";
import type { Task } from "./task.js";

/** Options for the calls of a handle. */
export interface CallOptions {
  /** Milliseconds until the call fails with `TIMEOUT`. For a stream they cover all of it. There is no default. */
  timeout?: number | undefined;
  /** Cancels the call wherever it is. */
  signal?: AbortSignal | undefined;
  /** Whether a call to an offline agent waits in its mailbox (the default) or fails with `AGENT_OFFLINE`. */
  ifOffline?: "queue" | "fail" | undefined;
  /** The call goes through the mailbox, and is repeated after a crash until it is answered. */
  durable?: boolean | undefined;
  /** Names the call. A repeat with the same name gets the first one's answer, and does not run. */
  id?: string | undefined;
}

/** Whether an agent is running, has a mailbox only, is closed for good, or was never heard of. */
export type AgentStatus = "online" | "offline" | "terminated" | "unknown";

/** A call that is scheduled. */
export interface Schedule {
  id: string;
  action: string;
  args: unknown[];
  /** When it is next due, in epoch milliseconds. */
  nextAt: number;
  every?: number;
  cron?: string;
  timeZone?: string;
}

/** The items of a streaming action. Leaving the loop early stops the producer. */
export interface Stream<T> extends AsyncIterableIterator<T>, AsyncDisposable {}

/** What arrives with its methods. */
type Whole =
  | HandleControls
  | Task
  | readonly unknown[]
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>
  | Date
  | RegExp
  | Error;

/** The names that a value has on arrival, whatever its class was. A `Buffer`'s `toString` is not the one that arrives. */
type KeptNames<R> = R extends { readUInt8: unknown }
  ? Exclude<keyof Uint8Array, "toString">
  : R extends ArrayBufferView | ArrayBufferLike
    ? keyof R
    : keyof typeof Object.prototype;

/** The names of the methods that a result loses on its way. A field of type `any` or `never` is no method. */
type LostNames<R> = {
  [K in Exclude<keyof R, KeptNames<R>>]: unknown extends R[K]
    ? never
    : [R[K]] extends [never]
      ? never
      : R[K] extends (...args: never) => unknown
        ? K
        : never;
}[Exclude<keyof R, KeptNames<R>>];

/**
 * A method that can't be called, with the reason in the compiler's message. It still fits where the method is wanted,
 * and the method fits in its place, as in `bytes = Buffer.from(bytes)`.
 */
type LostMethod = (
  this: "This method does not travel: a result arrives as plain data, and a Buffer as a Uint8Array.",
  // biome-ignore lint/suspicious/noExplicitAny: no other type fits both ways.
  ...args: any[]
  // biome-ignore lint/suspicious/noExplicitAny: as for the arguments.
) => any;

type WithoutMethods<R> = { [K in keyof R]: K extends LostNames<R> ? LostMethod : R[K] };

/** A result as it arrives. The type is changed only where the new one still fits wherever the old one did. */
type PlainData<R> = R extends Whole
  ? R
  : R extends object
    ? [LostNames<R>] extends [never]
      ? R
      : WithoutMethods<R> extends R
        ? WithoutMethods<R>
        : R
    : R;

type Arrived<R> = R extends AsyncIterable<infer Item> ? Stream<Item> : PlainData<R>;

/**
 * The type that a field of an agent has on its handle. Fields that are no actions become `unknown` and are not left
 * out, since filtering keys makes the compiler fail on agents that refer to each other.
 */
type Remote<Member> = Member extends { readonly [MEMBER]: Callable<infer Args> } & ((...args: never) => infer R)
  ? (...args: Args) => Promise<Arrived<Awaited<R>>>
  : unknown;

type ArgsOf<H, Name> = Name extends keyof H
  ? H[Name] extends (...args: infer A) => unknown
    ? A
    : unknown[]
  : unknown[];
type ResultOf<H, Name> = Name extends keyof H
  ? H[Name] extends (...args: never) => infer R
    ? Awaited<R>
    : unknown
  : unknown;

/** What every handle has besides its agent's actions. */
export interface HandleControls {
  /** The agent's id, which is also its address. */
  readonly $id: string;
  /** The same handle with options. */
  $with(options: CallOptions): this;
  /** Calls an action by name. */
  $call<H, Name extends string>(this: H, name: Name, ...args: ArgsOf<H, Name>): Promise<ResultOf<H, Name>>;
  /** Sends a one-way message. It resolves once the agent or its mailbox holds it. */
  $send<H, Name extends string>(this: H, name: Name, ...args: ArgsOf<H, Name>): Promise<void>;
  /** Has an action called later, once or repeatedly, as a durable one-way call. Gives the schedule's id. */
  $schedule<H, Name extends string>(
    this: H,
    when: ScheduleOptions,
    name: Name,
    ...args: ArgsOf<H, Name>
  ): Promise<string>;
  /** Removes a schedule. True if it was there. */
  $unschedule(id: string): Promise<boolean>;
  /** The agent's schedules, the next one first. */
  $schedules(): Promise<Schedule[]>;
  /** The round trip in milliseconds. It does not wait for an offline agent. */
  $ping(): Promise<number>;
  $status(): Promise<AgentStatus>;
  /** The agent's type, capabilities and actions. It does not wait for an offline agent. */
  $describe(): Promise<Description>;
  /** Stops the agent and waits for that. It does nothing to one that has stopped. */
  $shutdown(options?: { terminate?: boolean }): Promise<void>;
  /** Stops the agent if it runs, and closes its mailbox for good. */
  $terminate(): Promise<void>;
}

/** A typed way to call an agent, wherever it runs. */
export type Handle<A extends Agent = Agent> = HandleControls & { readonly [K in keyof A]: Remote<A[K]> };

/**
 * The agent whose actions are the methods of a plain interface. With `manager.handle<AgentOf<Api>>(id)`, a caller needs
 * only that interface, and none of the agent's code.
 */
export type AgentOf<Api> = Agent & {
  readonly [K in keyof Api]-?: NonNullable<Api[K]> extends (...args: infer Args) => infer R
    ? Action<(...args: Args) => R>
    : Api[K];
};

/** An agent's handle to itself. Inside a class the compiler can't look up an action by name, so that is not checked. */
export type OwnHandle<A extends Agent> = Handle<A> & {
  $call(name: string, ...args: unknown[]): Promise<unknown>;
  $send(name: string, ...args: unknown[]): Promise<void>;
  $schedule(when: ScheduleOptions, name: string, ...args: unknown[]): Promise<string>;
};
