// The public types of the manager and its options. src/manager implements them.
import type { NatsConnection, NatsOptions } from "../exchange/nats/connection.js";
import type { Query } from "../exchange/registry/agent-record.js";
import type { StreamChoices } from "../exchange/storage/upkeep/stream-options.js";
import type { Limits } from "../wire/limits.js";
import type { Agent, AgentClass } from "./agent.js";
import type { Handle, HandleControls } from "./handle.js";
import type { Ending, RunOptions } from "./run-options.js";
import type { Task, WebhookOptions } from "./task.js";

/** How to reach NATS, and which namespace to join. */
export interface ConnectOptions {
  /** The default is `NATS_URL`, then `127.0.0.1:4222`. */
  servers?: string | string[] | undefined;
  /** Namespaces share nothing. The default is `LYCEUM_NAMESPACE`, then `"default"`. */
  namespace?: string | undefined;
  /** The JetStream domain that holds the namespace, as seen from a leaf node. The default is `LYCEUM_DOMAIN`. */
  domain?: string | undefined;
  /** Starts a private nats-server that ends with this manager or its process. */
  embedded?: boolean;
  /** Options for the NATS client, such as `token`, `user`, `pass` and `tls`. */
  nats?: NatsOptions;
  /** The path of a NATS credentials file. The default is `NATS_CREDS`. */
  credsFile?: string | undefined;
  /** The path of a file with an NKey seed. The default is `NATS_NKEY`. */
  nkeyFile?: string | undefined;
  /** A connection to borrow. Closing the manager leaves it open. */
  connection?: NatsConnection;
  /** How many servers of a cluster keep the namespace's data. Giving it changes it for everyone. */
  replicas?: number;
  /** The sizes of the namespace's streams, and the servers that keep them. Giving one changes it for everyone. */
  streams?: StreamChoices;
  limits?: Partial<Limits>;
  /** With `false`, hosting agents starts no monitor thread and no second connection, and the host has no lease. */
  monitor?: boolean;
  /** Where `task.notify` may post. It follows an agent into a thread or a child process; a pool host has its own. */
  webhooks?: WebhookOptions;
}

/**
 * Where an agent runs: in this thread, a worker thread, a child process, or on a `lyceum serve` host.
 * `wait` is how many milliseconds a launch or a restart waits for a host that has the class. The default is 0.
 */
export type Executor = "inline" | "thread" | "process" | { pool: string; wait?: number };

/** When an agent that failed or died is started again. */
export interface RestartOptions {
  /** How many restarts there may be within `within`. The default is 3. */
  max?: number;
  /** In milliseconds. The default is 60,000. */
  within?: number;
  /** Milliseconds before the first restart. It doubles for each further one, up to 30 s. The default is 100. */
  backoff?: number;
  /** A thread or child process whose event loop is blocked for this many milliseconds is ended, as a failure. */
  blockedFor?: number;
}

/** How to launch an agent. */
export interface LaunchOptions<Args extends unknown[] = unknown[]> extends RunOptions {
  /** Its address. An agent with a chosen id keeps its mailbox between runs. */
  id?: string | undefined;
  /** The constructor's arguments. */
  args?: Args;
  executor?: Executor;
  restart?: RestartOptions;
}

/** `args` may be left out only if the constructor needs none. */
type LaunchRest<Args extends unknown[]> = [] extends Args
  ? [options?: LaunchOptions<Args>]
  : [options: LaunchOptions<Args> & { args: Args }];

/** How a process hosts the agents of a keyed type. */
export interface ServeOptions<Args extends unknown[] = unknown[]> extends RunOptions {
  /** Gives the constructor's arguments for a key. The default is `[key]`. */
  args?: ((key: string) => Args) | undefined;
  /** Milliseconds without a call, a stream or a working task, after which an agent stops. The default is 60,000. */
  idle?: number | undefined;
  /** Keys that are kept running on one of the hosts. */
  always?: readonly string[] | undefined;
  /** The most agents that this host keeps active. The longest idle make room, and other hosts take the rest. */
  maxAgents?: number | undefined;
}

/** `args` may be left out only if the constructor needs nothing, or only the key. */
type ServeRest<Args extends unknown[]> = [] extends Args
  ? [options?: ServeOptions<Args>]
  : [string] extends Args
    ? [options?: ServeOptions<Args>]
    : [options: ServeOptions<Args> & { args: (key: string) => Args }];

/** A keyed type that this process hosts. */
export interface ServedType extends AsyncDisposable {
  readonly type: string;
  /** Lets the running calls finish, and stops this host's agents of the type. Other hosts take their keys. */
  close(): Promise<void>;
}

/** What `discover` looks for. */
export interface DiscoverQuery<A extends Agent = Agent> extends Omit<Query, "type"> {
  type?: string | AgentClass<A>;
  /** Only those that are online, or with `false` only those that are not. */
  online?: boolean;
}

/** What `wait` waits for. */
export interface WaitOptions {
  /** The default is `"all"`. `"error"` waits for all too, unless one ends with an error first. */
  until?: "all" | "first" | "error";
  /** Milliseconds until it fails with `TIMEOUT`. */
  timeout?: number;
}

/** How much work an agent has now. */
export interface AgentStats {
  /** Actions that have started, and open streams. */
  running: number;
  /** Calls that wait at the agent, for a slot or for `onStart`. */
  queued: number;
  tasks: number;
  /** Messages in its mailbox. A durable call stays there until it is answered. */
  mail: number;
}

/** Launches agents and gives handles to them. */
export interface Manager extends AsyncDisposable {
  /** Resolves with the handle once `onStart` has ended, and rejects with the cause if it failed. */
  launch<A extends Agent, Args extends unknown[]>(
    Class: AgentClass<A, Args>,
    ...options: LaunchRest<NoInfer<Args>>
  ): Promise<Handle<A>>;
  launch<A extends Agent>(agent: A, options?: LaunchOptions<never>): Promise<Handle<A>>;
  /** Makes a mailbox and a handle before any agent runs. A launch with that id picks it up. */
  register<A extends Agent>(
    Class: AgentClass<A>,
    options?: { id?: string | undefined; capabilities?: readonly string[] },
  ): Promise<Handle<A>>;
  /** Makes this process a host of the class's agents by key. They run inline, and start when they are needed. */
  serve<A extends Agent, Args extends unknown[]>(
    Class: AgentClass<A, Args>,
    ...options: ServeRest<NoInfer<Args>>
  ): Promise<ServedType>;
  /** A handle to the agent of a key, whose id is `TYPE/KEY`. It makes no round trip; the first call starts the agent. */
  get<A extends Agent = Agent>(type: AgentClass<A> | string, key: string): Handle<A>;
  /** A handle by address. It makes no round trip. */
  handle<A extends Agent = Agent>(id: string): Handle<A>;
  /** The matching agents that are not terminated, by id. Subclasses match unless `subclasses` is false. */
  discover<A extends Agent = Agent>(query?: DiscoverQuery<A>): Promise<Handle<A>[]>;
  /** One handle that spreads its calls over the matching online agents, as they come and go. */
  find<A extends Agent = Agent>(query: Omit<DiscoverQuery<A>, "online">): Handle<A>;
  /** A task by its id, from any process. */
  task<R = unknown>(id: string): Task<R>;
  /** The agents that this manager has launched and that have not stopped for good, oldest first. */
  running(): Handle[];
  /** How much work an agent has now, whoever launched it. */
  stats(handle: HandleControls): Promise<AgentStats>;
  /** Waits until all or the first have stopped, and tells how each that has stopped ended. */
  wait(handles: Iterable<HandleControls>, options?: WaitOptions): Promise<Ending[]>;
  /**
   * Stops what it launched, newest first; agents whose launches overlapped stop together. It rejects with the loop
   * errors that no `wait` has reported.
   */
  close(): Promise<void>;
}
