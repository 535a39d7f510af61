// Runs an agent's loops, timers and events.
import type { Background } from "../../agent/members.js";
import { Deferred } from "../../async/deferred.js";
import { nextTurn, userDelay, within } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { type SpanLink, spans } from "../../telemetry/spans.js";
import { isAbort } from "../errors.js";
import type { Lazy } from "../lazy.js";
import { outsideAnyCall, type RunContext, runAgentCode } from "../run-context.js";
import { type Persistence, saveState } from "../state/persistence.js";
import type { BackgroundWork } from "./background-work.js";

interface LoopPeers {
  background: BackgroundWork;
  persistence: Lazy<Persistence>;
  /** Each firing of a timer or an event is a trace of its own, linked to this span. */
  launchSpan: SpanLink;
  failed(error: unknown): void;
}

/** Runs one loop, timer or event of an agent until the agent stops. It never rejects. */
export async function runUntilStop(
  context: RunContext,
  name: string,
  member: Background,
  peers: LoopPeers,
): Promise<void> {
  const { signal } = context;
  const { kind } = member;
  const body = async () => {
    try {
      await peers.background.run(kind, name, () => member.run.call(context.definition.agent, signal));
    } catch (error) {
      if (isAbort(error, signal)) return;
      report.loopFailed(context.id, `${kind} ${context.type}/${name}`, error);
      peers.failed(error);
      throw error;
    } finally {
      await saveState(context, peers.persistence).catch(() => {});
    }
  };
  const traced = () => (kind === "loop" ? body() : spans.run(kind, context, name, peers.launchSpan, body));
  const once = async () => {
    const lapse = context.lease.lapse();
    if (lapse) await within(Number.POSITIVE_INFINITY, lapse, signal);
    if (lapse && signal.aborted) return;
    await runAgentCode(context, () => outsideAnyCall(context.id, traced)).catch(() => {});
  };
  if (kind === "loop") await once();
  else if (kind === "timer") await repeatEvery(once, member.interval as number, signal);
  else await runWhenSet(once, member, signal);
}

/** The interval counts from one start to the next. Starts that a long firing has missed are not made up for. */
async function repeatEvery(run: () => Promise<void>, interval: number, signal: AbortSignal): Promise<void> {
  for (let due = performance.now(); !signal.aborted; ) {
    await run();
    due = Math.max(due + interval, performance.now());
    await userDelay(due - performance.now(), signal);
  }
}

async function runWhenSet(run: () => Promise<void>, event: Background, signal: AbortSignal): Promise<void> {
  signal.addEventListener("abort", () => event.wake?.(), { once: true });
  while (!signal.aborted) {
    if (event.pending) {
      event.pending = false;
      await run();
      // A handler that sets its own event must not keep the calls out.
      if (event.pending) await nextTurn();
    } else {
      const set = new Deferred();
      event.wake = set.resolve;
      await set.promise;
    }
  }
}
