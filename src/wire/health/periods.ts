// Adds up the figures of several periods.
import { addHistogram } from "./histogram.js";
import type { FailureKind, Failures, Period, TimeSplit } from "./host-report.js";

/** A period without its place in time. */
export type Figures = Omit<Period, "firstAge" | "lastAge">;

export function noFigures(): Figures {
  const times = { mailbox: 0, queue: 0, own: 0, nested: 0, commit: 0 };
  return { calls: 0, total: {}, own: {}, times, backlog: 0, slowest: undefined, failures: {} };
}

/** Adds later figures to `sum`, and gives that. The backlog and the examples of failures become the later ones. */
export function addFigures(sum: Figures, later: Figures): Figures {
  sum.calls += later.calls;
  sum.backlog = later.backlog;
  addHistogram(sum.total, later.total);
  addHistogram(sum.own, later.own);
  for (const part of Object.keys(sum.times) as (keyof TimeSplit)[]) sum.times[part] += later.times[part];
  if (later.slowest && later.slowest.own >= (sum.slowest?.own ?? 0)) sum.slowest = later.slowest;
  for (const [kind, failures] of Object.entries(later.failures) as [FailureKind, Failures][]) {
    sum.failures[kind] = { ...failures, count: failures.count + (sum.failures[kind]?.count ?? 0) };
  }
  return sum;
}

/** The sum of periods that are given oldest first. */
export function sumOf(periods: readonly Figures[]): Figures {
  return periods.reduce(addFigures, noFigures());
}
