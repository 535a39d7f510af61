import type { Background } from "../../agent/members.js";
import { Deferred } from "../../async/deferred.js";
import { pause } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { spans } from "../../telemetry/spans.js";
import type { AgentRun } from "../agent-run.js";
import { isAbort } from "../errors.js";
import { runChore } from "./background-work.js";

/** Runs one loop, timer or event of an agent until the agent stops. It never rejects. */
export async function runBackground(runtime: AgentRun, name: string, member: Background): Promise<void> {
  const { signal } = runtime;
  const { kind } = member;
  const body = async () => {
    try {
      await runChore(runtime, kind, name, () => member.run.call(runtime.definition.agent, signal));
    } catch (error) {
      if (isAbort(error, signal)) return;
      report.loopFailed(runtime.id, `${kind} ${runtime.type}/${name}`, error);
      runtime.loopFailed(error);
      throw error;
    } finally {
      await runtime.saveState().catch(() => {});
    }
  };
  const once = () => (kind === "loop" ? body() : spans.run(kind, runtime, name, runtime.origin, body)).catch(() => {});
  if (kind === "loop") await once();
  else if (kind === "timer") await tick(once, member.interval as number, signal);
  else await handleSets(once, member, signal);
}

/** Keeps to the beat of the first run. Beats that a long run missed are not made up. */
async function tick(run: () => Promise<void>, interval: number, signal: AbortSignal): Promise<void> {
  for (let due = performance.now(); !signal.aborted; ) {
    await run();
    due = Math.max(due + interval, performance.now());
    await pause(due - performance.now(), signal);
  }
}

async function handleSets(run: () => Promise<void>, event: Background, signal: AbortSignal): Promise<void> {
  signal.addEventListener("abort", () => event.wake?.(), { once: true });
  while (!signal.aborted) {
    if (event.pending) {
      event.pending = false;
      await run();
      // A handler that sets its own event must not keep the calls out.
      if (event.pending) await new Promise(setImmediate);
    } else {
      const set = new Deferred();
      event.wake = set.resolve;
      await set.promise;
    }
  }
}
