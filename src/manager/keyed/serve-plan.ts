// Checks the options of `serve()` and fills in their defaults.
import type { AgentClass } from "../../agent/agent.js";
import { isAgentClass, profileOf, withCapabilities } from "../../agent/definition.js";
import type { ServeOptions } from "../../agent/manager.js";
import type { Profile } from "../../exchange/registry/agent-record.js";
import { checkKeyedType, keyedId } from "../../exchange/registry/keyed/keyed-names.js";
import { checkKeys, checkNumber, invalid } from "../../wire/option-checks.js";
import { type LaunchPlan, planLaunch, RUN_OPTIONS } from "../launch-plan.js";

/** How one host serves a type. */
export interface ServePlan {
  profile: Profile;
  /** The launch of each agent, but for its id and its arguments. */
  launch: LaunchPlan;
  argsFor(id: string): unknown[];
  idle: number;
  /** The ids that are kept running. */
  always: ReadonlySet<string>;
  maxAgents: number;
}

export function planServing(Class: AgentClass, options: ServeOptions = {}): ServePlan {
  checkKeys("serve()", options, ["args", "idle", "always", "maxAgents", ...RUN_OPTIONS]);
  if (!isAgentClass(Class)) throw invalid("serve() takes a class that extends Agent.");
  const { args = (key) => [key], idle = 60_000, always = [], maxAgents = Number.POSITIVE_INFINITY, ...run } = options;
  const type = keyedTypeOf(Class);
  if (typeof args !== "function") throw invalid("args must be a function from a key to the constructor's arguments.");
  checkNumber("idle", idle, 0);
  checkNumber("maxAgents", maxAgents, 1);
  if (!Array.isArray(always)) throw invalid('always must be an array of keys, such as ["main"].');
  const alwaysIds = new Set(always.map((key) => keyedId(type, key)));
  if (alwaysIds.size > maxAgents) throw invalid(`always has ${alwaysIds.size} keys. Raise maxAgents to at least that.`);
  // A host's close is part of every deploy, and should fail no call.
  const cancelActionsOnShutdown = run.cancelActionsOnShutdown ?? false;
  const launch = planLaunch(Class, { ...run, cancelActionsOnShutdown, id: type });
  const argsFor = (id: string) => {
    const given = args(id.slice(type.length + 1));
    if (Array.isArray(given)) return given;
    throw invalid(`The args of serve(${type}) must give an array of the constructor's arguments, and not a promise.`);
  };
  const profile = withCapabilities(profileOf(Class), launch.run.capabilities);
  return { profile, launch, argsFor, idle, always: alwaysIds, maxAgents: Math.floor(maxAgents) };
}

/** The type of a class, or a type that is given as text, checked. */
export function keyedTypeOf(given: unknown): string {
  const type = isAgentClass(given) ? profileOf(given).type : given;
  checkKeyedType(type);
  return type;
}
