// Checks the options of `launch()` and fills in their defaults.
import type { Agent, AgentClass } from "../agent/agent.js";
import { checkTypeIsUnique } from "../agent/class-checks.js";
import { AgentDefinition, isAgentClass, profileOf } from "../agent/definition.js";
import type { Executor, LaunchOptions, RestartOptions } from "../agent/manager.js";
import { randomName } from "../exchange/nats/subjects.js";
import type { RunPlan } from "../runtime/run.js";
import { checkFlag, checkKeys, checkName, checkNumber, invalid } from "../wire/option-checks.js";

type RestartPlan = Required<Omit<RestartOptions, "blockedFor">> & { blockedFor: number | undefined };

/** A launch with its options checked and their defaults filled in. */
export interface LaunchPlan {
  agent: AgentClass | Agent;
  type: string;
  args: unknown[];
  executor: Executor;
  restart: RestartPlan | undefined;
  run: Omit<RunPlan, "run">;
}

const FLAGS = ["cancelActionsOnShutdown", "shutdownOnLoopError", "terminateOnSuccess", "terminateOnError"] as const;
/** The names in `RunOptions`. */
export const RUN_OPTIONS = ["capabilities", "maxConcurrency", "maxQueue", "shutdownGrace", "serviceName", ...FLAGS];
const OPTIONS = ["id", "args", "executor", "restart", ...RUN_OPTIONS];

const NONE: readonly string[] = [];

/** An id for an agent that was given none. */
export function generateId(type: string): string {
  return `${type.replace(/[^\w-]+/g, "-").slice(0, 64)}-${randomName()}`;
}

/** Checks a launch before anything is started. */
export function planLaunch(agent: AgentClass | Agent, options: LaunchOptions = {}): LaunchPlan {
  checkKeys("launch()", options, OPTIONS);
  const { id, args = [], executor = "inline", restart, maxConcurrency, maxQueue, shutdownGrace } = options;
  const { type } = isAgentClass(agent) ? profileOf(agent) : new AgentDefinition(agent).profile;
  checkTypeIsUnique(isAgentClass(agent) ? agent : (agent.constructor as AgentClass), type);
  if (id !== undefined) checkName("An agent's id", id);
  if (options.serviceName !== undefined) checkName("serviceName", options.serviceName);
  if (!Array.isArray(args)) throw invalid("args must be an array of the constructor's arguments.");
  checkNumber("maxConcurrency", maxConcurrency, 1);
  checkNumber("maxQueue", maxQueue, 0);
  checkNumber("shutdownGrace", shutdownGrace, 0);
  for (const flag of FLAGS) checkFlag(flag, options[flag]);
  if (typeof executor === "object" && executor !== null) {
    checkKeys("executor", executor, ["pool", "wait"]);
    checkName("A pool's name", executor.pool);
    checkNumber("executor.wait", executor.wait, 0);
  } else if (!["inline", "thread", "process"].includes(executor)) {
    throw invalid('executor must be "inline", "thread", "process" or { pool: NAME }.');
  }
  if (!isAgentClass(agent) && (executor !== "inline" || restart || options.args)) {
    throw invalid(`An instance of ${type} can only run inline, once. Launch its class with args instead.`);
  }
  const generated = id === undefined;
  const run = {
    id: id ?? generateId(type),
    unused: generated,
    capabilities: checkedCapabilities(options.capabilities),
    maxConcurrency: Math.floor(maxConcurrency ?? Number.POSITIVE_INFINITY),
    maxQueue: maxQueue ?? 100_000,
    cancelActionsOnShutdown: options.cancelActionsOnShutdown ?? true,
    shutdownGrace: shutdownGrace ?? 5000,
    shutdownOnLoopError: options.shutdownOnLoopError ?? true,
    terminateOnSuccess: options.terminateOnSuccess ?? generated,
    terminateOnError: options.terminateOnError ?? generated,
    serviceName: options.serviceName,
  };
  return {
    agent,
    type,
    args,
    executor,
    restart: restart === undefined ? undefined : planRestarts(restart, executor),
    run,
  };
}

/** A copy of the `capabilities` option. */
export function checkedCapabilities(capabilities: readonly string[] = NONE): readonly string[] {
  if (!Array.isArray(capabilities)) throw invalid('capabilities must be an array of names, such as ["search"].');
  for (const capability of capabilities) checkName("A capability", capability);
  return capabilities.length === 0 ? NONE : [...capabilities];
}

function planRestarts(restart: RestartOptions, executor: Executor): RestartPlan {
  if (typeof restart !== "object" || restart === null) throw invalid("restart must be an object, such as { max: 3 }.");
  checkKeys("restart", restart, ["max", "within", "backoff", "blockedFor"]);
  const { max = 3, within = 60_000, backoff = 100, blockedFor } = restart;
  for (const [name, value] of Object.entries({ max, within, backoff })) checkNumber(`restart.${name}`, value, 0);
  checkNumber("restart.blockedFor", blockedFor, 1);
  if (blockedFor !== undefined && executor !== "thread" && executor !== "process") {
    throw invalid(
      'restart.blockedFor needs the executor "thread" or "process". An agent that shares its event loop can\'t be ended alone.',
    );
  }
  return { max, within, backoff, blockedFor };
}
