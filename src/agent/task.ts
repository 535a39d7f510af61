// The public types of tasks. src/tasks implements them.

/** The states of a task, as A2A names them. */
export type TaskState =
  | "submitted"
  | "working"
  | "input-required"
  | "auth-required"
  | "completed"
  | "canceled"
  | "failed"
  | "rejected"
  | "unknown";

/** One step in a task's history. Besides its state it has at most one of the optional fields. */
export interface TaskUpdate<R = unknown> {
  /** Its place in the history, from 0. */
  index: number;
  time: Date;
  state: TaskState;
  progress?: unknown;
  artifact?: unknown;
  question?: unknown;
  reply?: unknown;
  result?: R;
  /** Why it failed or was rejected or canceled. */
  error?: Error;
}

/** A task as it is now. */
export interface TaskStatus<R = unknown> {
  id: string;
  state: TaskState;
  /** The id of its agent and the name of its action. An unknown task has neither. */
  agent?: string;
  action?: string;
  updatedAt?: Date;
  /** The last progress that it gave. */
  progress?: unknown;
  artifacts: unknown[];
  /** What it is asking now. */
  question?: unknown;
  result?: R;
  error?: Error;
}

/** Where `notify` posts. */
export interface NotifyOptions {
  url: string | URL;
  /** Sent as `Authorization: Bearer …`. */
  token?: string;
}

/** A running or finished task. It works from any process, and can be an argument, a result or part of state. */
export interface Task<R = unknown> {
  readonly id: string;
  status(): Promise<TaskStatus<R>>;
  /** Every update in order, from the first until the task has finished. In an action, the wait ends with its call. */
  updates(options?: { signal?: AbortSignal }): AsyncIterableIterator<TaskUpdate<R>>;
  /** Waits for the end, and rejects unless it completed. */
  result(options?: { signal?: AbortSignal }): Promise<R>;
  /** Answers the question that it is asking. */
  reply(value: unknown): Promise<void>;
  /** Aborts it, unless it has finished. */
  cancel(): Promise<void>;
  /** Has every update posted to a URL as JSON, in order from the first. The posts go on after this process exits. */
  notify(options: NotifyOptions): Promise<void>;
}

/** What a task's function is given. */
export interface TaskContext {
  readonly id: string;
  /** Aborts when the task is canceled or its agent stops. */
  readonly signal: AbortSignal;
  /** Tells how far it is. `lyceum call` draws `{ done, total }` as a bar. */
  progress(progress: unknown): void;
  /** Publishes a piece of its output. */
  artifact(artifact: unknown): void;
  /** Resolves when the updates so far are stored. A task that makes them faster than that should wait for it. */
  flush(): Promise<void>;
  /** Waits for the client's reply, as `input-required` or with `auth` as `auth-required`. */
  ask<T = unknown>(question: unknown, options?: { auth?: boolean }): Promise<T>;
  /** Ends the task as `rejected`. It throws, so that the function goes no further. */
  reject(reason: string): never;
}

/** How a step of a durable task runs. */
export interface StepOptions {
  /** Runs it again when it throws, at most `max` more times (3), first after `backoff` ms (100) and then twice as long each time. */
  retry?: { max?: number; backoff?: number };
}

/** What a durable task's function is given. Its signal aborts at a cancel, and at a stop only after the grace. */
export interface DurableTaskContext extends TaskContext {
  /** Runs `work` and records its outcome. When the task runs again, a recorded step gives that outcome at once. */
  step<T>(name: string, work: () => T, options?: StepOptions): Promise<Awaited<T>>;
  /** Waits this many milliseconds, however often the agent stops meanwhile. */
  sleep(ms: number): Promise<void>;
}

/** Where this process may post the updates of tasks. Public addresses are always allowed. */
export interface WebhookOptions {
  /** Private addresses or ranges, such as `"10.0.0.0/8"`. The default is `LYCEUM_WEBHOOK_ALLOW`, split at commas. */
  allow?: string[];
}
