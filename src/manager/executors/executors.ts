import type { AgentClass } from "../../agent/agent.js";
import { Anatomy, isAgentClass } from "../../agent/definition.js";
import { Runtime } from "../../runtime/agent-run.js";
import type { Run, RunPlan, Waiter } from "../../runtime/run.js";
import { inject } from "../../telemetry/carrier.js";
import { inheritSetup, portableSetup } from "../../telemetry/setup.js";
import { LyceumError } from "../../wire/errors.js";
import { encodeValue } from "../../wire/value-writer.js";
import { ChildRun } from "./child-run.js";
import type { Hub } from "../membership.js";
import type { LaunchPlan } from "../launch-plan.js";
import { locateClass } from "./class-loading.js";
import type { Order } from "./launch-request.js";
import { PoolRun } from "./pool-run.js";
import type { Manager } from "../../agent/manager.js";

/** Where a launch comes from. */
export interface Launcher {
  hub: Hub;
  childManager(id: string): Manager;
  /** The agent that launches, if one does. */
  parent: string | undefined;
  waiter: Waiter;
}

/** The function that starts a run of this launch. What is wrong with the launch itself is refused here, once. */
export function executorFor(plan: LaunchPlan, launcher: Launcher): (run: RunPlan) => Run {
  const { agent, type, executor } = plan;
  const { hub, parent, childManager } = launcher;
  // Nobody waits for a restart.
  const waiters = [launcher.waiter];
  if (executor === "inline") {
    return (run) => {
      const anatomy = isAgentClass(agent) ? Anatomy.of(agent, plan.args) : new Anatomy(agent);
      const disown = parent === undefined ? undefined : inheritSetup(parent, run.id);
      const runtime = new Runtime(anatomy, run, { caller: hub.caller, childManager, waiter: waiters.pop() });
      if (disown) void runtime.ended.then(disown);
      return runtime;
    };
  }
  const args = encodeValue(plan.args, "args", hub.access.limits.maxValueBytes);
  const order = (run: RunPlan): Order => {
    return { plan: run, type, args, headers: inject(), waiter: waiters.pop(), setup: portableSetup(parent) };
  };
  if (typeof executor === "object") return (run) => new PoolRun(hub.caller, executor, order(run));
  const origin = locateClass(agent as AgentClass, executor);
  checkPortable(hub, executor);
  return (run) => new ChildRun(executor, { order: order(run), origin, access: hub.access });
}

function checkPortable({ access }: Hub, executor: string): void {
  const [name] =
    Object.entries(access.route.nats ?? {}).find(([, value]) =>
      [value].flat().some((each) => typeof each === "function"),
    ) ?? [];
  if (name === undefined) return;
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `The option nats.${name} is a function, which can't go to a ${executor}. Connect with credsFile, nkeyFile, or a token or password as text.`,
  );
}
