// Picks how the runs of a launch are started: inline, in a thread, in a child process, or on a pool host.
import type { AgentClass } from "../../agent/agent.js";
import { AgentDefinition, isAgentClass } from "../../agent/definition.js";
import type { Manager } from "../../agent/manager.js";
import { AgentRun, type RunEnvironment } from "../../runtime/agent-run.js";
import { ownedBy } from "../../runtime/lifecycle/stray-errors.js";
import type { Run, RunPlan, Waiter } from "../../runtime/run.js";
import { inheritedServiceName } from "../../telemetry/live-agents.js";
import { inject } from "../../telemetry/propagation.js";
import { inheritSetup, portableSetup } from "../../telemetry/setup/setup.js";
import { LyceumError } from "../../wire/errors.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { LaunchPlan } from "../launch-plan.js";
import type { Membership } from "../membership.js";
import { ChildRun } from "./child-run.js";
import { locateClass } from "./class-loading.js";
import type { LaunchRequest } from "./launch-request.js";
import { PoolRun } from "./pool-run.js";

/** Where a launch comes from. */
export interface LaunchContext {
  membership: Membership;
  childManager(id: string): Manager;
  /** The agent that launches, if one does. */
  parent: string | undefined;
  waiter: Waiter;
}

/** The function that starts a run of this launch. What is wrong with the launch itself is refused here, once. */
export function executorFor(plan: LaunchPlan, context: LaunchContext): (run: RunPlan) => Run {
  const { agent, type, executor } = plan;
  const { membership, parent, childManager } = context;
  // Only the first run takes the waiter from this list, since nobody waits for a restart.
  const waiters = [context.waiter];
  const serviceName = plan.run.serviceName ?? inheritedServiceName(parent);
  if (executor === "inline") {
    const home = { membership, parent, childManager };
    return (run) => startInline(agent, plan.args, { ...run, serviceName }, home, { waiter: waiters.pop() });
  }
  const args = encodeValue(plan.args, "args", membership.settings.limits.maxValueBytes);
  const requestFor = (run: RunPlan): LaunchRequest => {
    return {
      plan: { ...run, serviceName },
      type,
      args,
      headers: inject(),
      waiter: waiters.pop(),
      setup: portableSetup(parent),
    };
  };
  const { exchange, call } = membership.caller;
  if (typeof executor === "object")
    return (run) => PoolRun.start({ registry: exchange.registry, call }, executor, requestFor(run));
  const origin = locateClass(agent as AgentClass, executor);
  checkPortable(membership, executor);
  return (run) =>
    ChildRun.start(executor, {
      request: requestFor(run),
      origin,
      settings: membership.settings,
      blockedFor: plan.restart?.blockedFor,
    });
}

/** Starts a run in this thread. `args` are for a class. */
export function startInline(
  agent: LaunchPlan["agent"],
  args: unknown[],
  run: RunPlan,
  { membership, parent, childManager }: Omit<LaunchContext, "waiter">,
  others: Pick<RunEnvironment, "waiter" | "hostClaim">,
): AgentRun {
  const definition = ownedBy(run.run, () =>
    isAgentClass(agent) ? AgentDefinition.of(agent, args) : new AgentDefinition(agent),
  );
  const releaseSetup = parent === undefined ? undefined : inheritSetup(parent, run.id);
  const inlineRun = AgentRun.start(definition, run, { caller: membership.caller, childManager, ...others });
  if (releaseSetup) void inlineRun.ended.then(releaseSetup);
  return inlineRun;
}

/** A child opens its own connection from a copy of the settings, and a function cannot be copied. */
function checkPortable({ settings }: Membership, executor: string): void {
  const [name] =
    Object.entries(settings.server.nats ?? {}).find(([, value]) =>
      [value].flat().some((each) => typeof each === "function"),
    ) ?? [];
  if (name === undefined) return;
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `The option nats.${name} is a function, which can't go to a ${executor}. Connect with credsFile, nkeyFile, or a token or password as text.`,
  );
}
