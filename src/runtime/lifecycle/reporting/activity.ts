// Adds to a run's inspection what the doctor needs in order to tell a stuck call from a long one.
import type { AgentActivity, OpenWork } from "../../../wire/health/host-report.js";
import type { Execution } from "../../dispatch/execution.js";
import type { RunContext } from "../../run-context.js";
import type { Inspection } from "../inspection.js";

export function activityOf(
  { id, type, plan }: Pick<RunContext, "id" | "type" | "plan">,
  inspection: Inspection,
  running: Iterable<Execution>,
): AgentActivity {
  const listed = new Map<string, OpenWork>();
  for (const work of inspection.calls) if (work.phase === "running") listed.set(work.id, work);
  for (const { id: call, timer, isStream, oneWay } of running) {
    if (listed.size === 0) break;
    const work = listed.get(call);
    if (!work) continue;
    listed.delete(call);
    work.silentFor = timer.silentFor;
    work.unhurried = isStream ? "stream" : (timer.following ?? (oneWay ? "one-way" : undefined));
  }
  const bound = (limit: number) => (Number.isFinite(limit) ? limit : undefined);
  return { id, type, ...inspection, maxConcurrency: bound(plan.maxConcurrency), maxQueue: bound(plan.maxQueue) };
}
