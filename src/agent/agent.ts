// The `Agent` base class. An instance is a plain object until it is launched; then its `id`, `log` and the like come
// from the AgentServices that it is bound to. This file, handle.ts and manager.ts import each other, since their public
// types refer to each other.
import type { StopReason } from "../exchange/registry/agent-record.js";
import type { Log } from "../telemetry/logs/log.js";
import type { agentTracer } from "../telemetry/scope.js";
import { LyceumError } from "../wire/errors.js";
import { checkFlag, checkKeys } from "../wire/option-checks.js";
import { noteAgent } from "./construction.js";
import type { Handle, OwnHandle } from "./handle.js";
import type { Manager } from "./manager.js";
import { type Action, action } from "./members.js";

type Tracer = ReturnType<typeof agentTracer>;

/** How an agent asks to stop. */
export interface ShutdownOptions {
  /** Whether its mailbox closes for good. By default the launch options decide. */
  terminate?: boolean;
  /** Makes the stop a failure, with this cause. */
  error?: unknown;
}

/** What a launched agent gets from whatever runs it. */
export interface AgentServices {
  readonly id: string;
  readonly log: Log;
  readonly tracer: Tracer;
  readonly signal: AbortSignal;
  readonly manager: Manager;
  self(): Handle;
  shutdown(options: ShutdownOptions): void;
}

/**
 * The hidden field through which a launched agent reaches its services. Its key is a registered symbol, so that a class
 * from one copy of the package can be launched by another.
 */
export interface Binding {
  /** Set once, at the launch. */
  services?: AgentServices;
  /** A shutdown that was asked for before the launch. */
  shutdown?: ShutdownOptions;
}

const BINDING = Symbol.for("lyceum.binding");

/** The binding of an agent, and nothing for anything else. */
export function bindingOf(agent: unknown): Binding | undefined {
  return (agent as { [BINDING]?: Binding } | null | undefined)?.[BINDING];
}

/** What a class can say about its agents. */
export interface AgentTraits {
  /** The name in spans and discovery. It defaults to the class's name, and is not inherited. */
  type?: string;
  description?: string;
  /** What `discover` and `find` can ask for. Those of base classes count too. */
  capabilities?: readonly string[];
  /** `import.meta.url` or `__filename` of the module that exports the class, so that a thread or a process can load it. */
  module?: string;
}

/** A class of agents. */
// biome-ignore lint/suspicious/noExplicitAny: only `any` lets a constructor with any parameters match.
export type AgentClass<A extends Agent = Agent, Args extends unknown[] = any[]> = (new (
  ...args: Args
) => A) &
  AgentTraits;

/** The base of every agent. Declare its members as fields: `add = action((n: number) => …)`. */
export class Agent {
  declare static type?: string;
  declare static description?: string;
  declare static capabilities?: readonly string[];
  declare static module?: string;

  /** An agent class with one action, `run`. */
  // biome-ignore lint/suspicious/noExplicitAny: only `any` lets a function with any parameters match.
  static from<F extends (...args: any[]) => unknown>(
    run: F,
    traits: AgentTraits = {},
  ): AgentClass<Agent & { run: Action<F> }, []> {
    checkKeys("Agent.from()", traits, ["type", "description", "capabilities", "module"]);
    if (typeof run !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", `Agent.from() takes a function, but got ${typeof run}.`);
    }
    class FunctionAgent extends Agent {
      run = action({ description: traits.description }, run);
    }
    Object.defineProperty(FunctionAgent, "name", { value: traits.type ?? (run.name || "Function") });
    return Object.assign(FunctionAgent, traits);
  }

  constructor() {
    Object.defineProperty(this, BINDING, { value: {} });
    noteAgent();
  }

  /** Its id, which is also its address. */
  get id(): string {
    return servicesOf(this, "id").id;
  }

  /** A structured logger whose records carry the active span and the agent's id. */
  get log(): Log {
    return servicesOf(this, "log").log;
  }

  /** An OpenTelemetry tracer named after its type. */
  get tracer(): Tracer {
    return servicesOf(this, "tracer").tracer;
  }

  /** Aborts when it begins to stop. */
  get signal(): AbortSignal {
    return servicesOf(this, "signal").signal;
  }

  /** A manager whose agents stop when this one does. */
  get manager(): Manager {
    return servicesOf(this, "manager").manager;
  }

  /** Its own handle. */
  self<A extends Agent>(this: A): OwnHandle<A> {
    return servicesOf(this, "self()").self() as OwnHandle<A>;
  }

  /** Asks to stop, and returns at once. Asked before the launch, it stops as soon as it has started. */
  shutdown(options: ShutdownOptions = {}): void {
    checkKeys("shutdown()", options, ["terminate", "error"]);
    checkFlag("terminate", options.terminate);
    const binding = bindingOf(this) as Binding;
    if (binding.services) binding.services.shutdown(options);
    else binding.shutdown ??= options;
  }

  /** Runs before any action or loop, after state is loaded. It may call other agents. */
  onStart(): unknown {
    return undefined;
  }

  /** Runs after the actions and loops have ended and before its children stop, unless `onStart` failed. */
  onStop(_reason: StopReason): unknown {
    return undefined;
  }
}

function servicesOf(agent: Agent, member: string): AgentServices {
  const services = bindingOf(agent)?.services;
  if (services) return services;
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `${agent.constructor.name} used this.${member} before it was launched. Move that from the constructor to onStart().`,
  );
}
