// Findings about calls that fail. An error is named where it began, and not at each action that passed it on.
import { quote } from "../../wire/errors.js";
import type { ActionHistory, FailureKind, Failures } from "../../wire/health/host-report.js";
import { sumOf } from "../../wire/health/periods.js";
import type { Candidate } from "./candidate.js";
import { count, listed, percent, sentence, time } from "./wording.js";

const RECENT = 60_000;
/** Fewer failures than this share are taken for the callers' mistakes, and from `SERIOUS` on they are an error. */
const NOTABLE = 0.005;
const SERIOUS = 0.05;
/** One failure alone counts only among so few calls. */
const FEW_CALLS = 5;
/** Failures have ended if so many more would have come at their rate, in at least this time. */
const ENDED = { missing: 10, ms: 5000 };

/** The recent failures of one kind of one action. */
export interface FailureRun extends Failures {
  kind: FailureKind;
  method: string;
  action: string;
  /** The calls since they began, and for how long that is. */
  calls: number;
  span: number;
}

export function failureRuns({ type, action, periods }: ActionHistory): FailureRun[] {
  const recent = periods.filter(({ lastAge }) => lastAge <= RECENT);
  const all = sumOf(recent);
  return (Object.entries(all.failures) as [FailureKind, Failures][]).flatMap(([kind, failures]) => {
    const first = recent.findIndex((period) => period.failures[kind]);
    const last = recent.findLastIndex((period) => period.failures[kind]);
    const { calls } = sumOf(recent.slice(first));
    const after = sumOf(recent.slice(last + 1)).calls;
    const missing = (after * failures.count) / (calls - after);
    const hasEnded = missing >= ENDED.missing && (recent[last]?.lastAge ?? 0) >= ENDED.ms;
    const isNotable = failures.count > 1 ? failures.count / calls >= NOTABLE : all.calls <= FEW_CALLS;
    if (kind !== "deadlock" && (hasEnded || !isNotable)) return [];
    return { ...failures, kind, method: `${type}/${action}`, action, calls, span: recent[first]?.firstAge ?? 0 };
  });
}

/** The failures that began in an action's own code, or in a deadlock. */
export function judgeOrigins(runs: FailureRun[]): Candidate[] {
  return runs.flatMap((run): Candidate[] => {
    const which = `${run.method} of ${quote(run.agent)}`;
    if (run.kind === "deadlock") {
      const message = `${which} was in a deadlock ${count(run.count, "time")}, and was failed to break it. ${run.message}${passedOnBy(run, runs)}`;
      const advice = "Change one of these calls, so that the circle can't close.";
      return [{ ...basis(run), kind: "deadlock", severity: "error", message, advice }];
    }
    if (run.kind !== "thrown") return [];
    const where = run.place === undefined ? "" : `, in ${run.place}`;
    const message = `${which} fails in ${rate(run)}${where}: ${sentence(run.message)}${passedOnBy(run, runs)}`;
    return [{ ...basis(run), kind: "failing", message, advice: "The error begins there. Mend it, or its input." }];
  });
}

/** Timeouts, and failures that were passed on, where nothing else accounts for them. */
export function judgeUnexplained(runs: FailureRun[], isExplained: (agent: string) => boolean): Candidate[] {
  return runs.flatMap((run): Candidate[] => {
    const { kind, via } = run;
    if (kind === "timeout" && !isExplained(run.agent)) {
      const message = `${run.method} of ${quote(run.agent)} runs out of time in ${rate(run)}.${passedOnBy(run, runs)}`;
      return [{ ...basis(run), kind, message, advice: "Allow more time, or open the trace to see where it goes." }];
    }
    if (kind !== "passed-on" || !via || isExplained(via.agent) || originsOf(run, runs).length > 0) return [];
    return [
      {
        ...basis(run),
        kind: "failing",
        message: `Calls to ${quote(via.action)} of ${quote(via.agent)} fail, and with them ${run.method} in ${rate(run)}: ${sentence(run.message)}${passedOnBy(run, runs)}`,
        advice: "That agent has no figures for these calls. Go by the message, or open the trace.",
        ...via,
      },
    ];
  });
}

function basis({ count: failures, calls, agent, action, traceId, method, place }: FailureRun) {
  const severity = failures / calls >= SERIOUS ? ("error" as const) : ("warning" as const);
  return { severity, agent, action, traceId, weight: failures, subject: `${method} ${place}` };
}

function rate({ count: failures, calls, span }: FailureRun): string {
  return `${percent(failures / calls)} of its calls (${failures} of ${calls} in ${time(Math.max(span, 1000))})`;
}

/**
 * The failures that `run` may have passed on. Many agents may share their figures, and then the two examples need not
 * be of the same one. So the action's name alone decides, unless the agent that was called has such failures itself.
 */
function originsOf(run: FailureRun, runs: FailureRun[]): FailureRun[] {
  const named = runs.filter((other) => other !== run && other.action === run.via?.action);
  const called = named.filter(({ agent }) => agent === run.via?.agent).map(({ method }) => method);
  return called.length > 0 ? named.filter(({ method }) => called.includes(method)) : named;
}

function passedOnBy(origin: FailureRun, runs: FailureRun[]): string {
  const reached = new Set([origin]);
  for (const each of reached) {
    const callers = runs.filter(({ via }) => via?.action === each.action);
    for (const run of callers) if (originsOf(run, runs).includes(each)) reached.add(run);
  }
  const methods = new Set([...reached].slice(1).map(({ method }) => method));
  return methods.size === 0 ? "" : ` That fails ${listed([...methods])} too.`;
}
