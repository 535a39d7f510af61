// The facts that stay the same for a whole run. A run is one life of an agent, from its start to its stop.
import type { AgentDefinition } from "../agent/definition.js";
import { scopes } from "../agent/scope.js";
import { inCleanContext } from "../async/clean-context.js";
import type { HostLease } from "../exchange/registry/host-lease.js";
import { untraced } from "../telemetry/spans.js";
import type { Limits } from "../wire/limits.js";
import type { Binder } from "../wire/tags.js";
import { ownedBy } from "./lifecycle/stray-errors.js";
import type { RunPlan } from "./run.js";

/** What every part of a run may read. It leads to no other part. */
export interface RunContext {
  /** The agent's id. */
  readonly id: string;
  readonly type: string;
  readonly definition: AgentDefinition;
  readonly plan: RunPlan;
  readonly limits: Required<Limits>;
  /** Turns the handles and tasks inside a decoded value into ones that work in this process. */
  readonly bind: Binder;
  /** While `lapse()` gives a promise, the id may have been taken, and no work may start. */
  readonly lease: Pick<HostLease, "lapse">;
  /** Aborts when the run begins to stop. */
  readonly signal: AbortSignal;
}

/** Runs an agent's own code, such as an action or a timer, with every AsyncLocalStorage empty. */
export function runAgentCode<T>({ plan }: Pick<RunContext, "plan">, work: () => T): T {
  return inCleanContext(() => ownedBy(plan.run, work));
}

/** Runs work on an agent's behalf, without the call or the trace that happens to be active. */
export function outsideAnyCall<T>(agent: string, work: () => T): T {
  return untraced(() => scopes.run({ agent }, work));
}
