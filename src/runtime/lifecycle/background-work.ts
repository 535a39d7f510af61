import { type InheritedContext, scopes } from "../../agent/scope.js";
import { currentTraceId } from "../../telemetry/spans.js";
import type { ChainLink } from "../../wire/envelope.js";
import { MAX_CHAIN } from "../../wire/size-bounds.js";
import type { AgentRun } from "../agent-run.js";
import type { Waiter } from "../run.js";

/** An agent's code that is running for no call: a hook, a loop, or one run of a timer or an event. */
export interface Chore {
  id: string;
  kind: "hook" | "loop" | "timer" | "event";
  method: string;
  /** In epoch milliseconds. */
  since: number;
  traceId: string | undefined;
  /** Only `onStart` has one. */
  waiter: Waiter | undefined;
}

let count = 0;

/**
 * Runs a chore, so that it can be listed and its calls name it as their parent.
 * With a `waiter` it is also a link in their chains, since others may wait for it to end.
 */
export async function runChore(
  runtime: AgentRun,
  kind: Chore["kind"],
  name: string,
  work: () => unknown,
  waiter?: Waiter,
): Promise<void> {
  const id = `${kind}-${runtime.plan.run}-${++count}`;
  const chore = { id, kind, method: `${runtime.type}/${name}`, since: Date.now(), traceId: currentTraceId(), waiter };
  const link: ChainLink = [runtime.id, id, chore.method];
  const chain = waiter && [...(waiter.chain ?? []).slice(1 - MAX_CHAIN), link];
  const scope: { agent: string; inherited?: InheritedContext } = { agent: runtime.id, inherited: { id, chain } };
  runtime.chores.push(chore);
  try {
    await scopes.run(scope, work);
  } finally {
    scope.inherited = undefined;
    runtime.chores.splice(runtime.chores.indexOf(chore), 1);
  }
}
