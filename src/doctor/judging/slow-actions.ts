// Findings about an action whose own code has become slow, or is slow now and then. One that always takes long is no
// finding, and neither is one that only waits for a slow one.

import { quote } from "../../wire/errors.js";
import { placeIn } from "../../wire/health/code-place.js";
import { countFrom, percentile } from "../../wire/health/histogram.js";
import type { ActionHistory, ExampleCall, Period } from "../../wire/health/host-report.js";
import { sumOf } from "../../wire/health/periods.js";
import type { LoopStall, SystemSnapshot } from "../../wire/health/snapshot.js";
import type { Candidate } from "./candidate.js";
import { count, time } from "./wording.js";

const RECENT = 60_000;
/** The calls that a stall held up end within this time after it. */
const AFTER_STALL = 500;
/** It has become slow if its median is this many times the earlier one, and this many milliseconds more. */
const SLOWER = { times: 3, ms: 50, callsBefore: 5, callsSince: 3 };
/** A call is an outlier if it takes this many times the median, and at least this long. */
const OUTLIER = { times: 15, ms: 180, leastShare: 0.003, frequent: 0.03, mostShare: 0.25, leastCalls: 30 };

const ADVICE = "Open the trace, and look at what the action awaits besides other agents. this.tracer adds spans to it.";

/** A stall makes any action on its host look slow. So the periods around one are left out, unless the action caused it. */
export function judgeSpeed(history: ActionHistory, stalls: LoopStall[], snapshot: SystemSnapshot): Candidate[] {
  const method = `${history.type}/${history.action}`;
  const foreign = stalls.filter((stall) => stall.method !== method || placeIn(stall.stack) === undefined);
  const isDisturbed = ({ firstAge, lastAge }: Period) =>
    foreign.some(({ age, ms }) => lastAge <= age + ms && firstAge >= age - AFTER_STALL);
  const timed = history.periods.filter((period) => period.slowest && !isDisturbed(period));
  if ((timed.at(-1)?.lastAge ?? Number.POSITIVE_INFINITY) > RECENT) return [];
  const found = becameSlow(timed) ?? sometimesSlow(timed);
  if (!found) return [];
  const { agent, traceId } = found.example;
  const { queued = 0, maxConcurrency } = snapshot.agents.find(({ id }) => id === agent)?.activity ?? {};
  const hasQueue = queued > 0 && maxConcurrency !== undefined;
  const queue = hasQueue ? ` ${count(queued, "call is", "calls are")} queued (maxConcurrency: ${maxConcurrency}).` : "";
  return [
    {
      kind: "slow",
      severity: "warning",
      message: `${method} of ${quote(agent)} ${found.text}${queue}`,
      advice: ADVICE,
      agent,
      action: history.action,
      traceId,
      weight: found.lost,
      subject: method,
    },
  ];
}

/** `lost` is the time that all the slow calls took. */
type Slowness = { text: string; example: ExampleCall; lost: number };

/** Finds the earliest period from which on every period was slow. */
function becameSlow(periods: Period[]): Slowness | undefined {
  const medians = periods.map(({ own }) => percentile(own, 0.5));
  for (let first = 1; first < periods.length; first++) {
    const before = sumOf(periods.slice(0, first)).own;
    const usual = percentile(before, 0.5);
    const slow = Math.max(SLOWER.times * usual, usual + SLOWER.ms, 2 * percentile(before, 0.75));
    if (countFrom(before) < SLOWER.callsBefore || medians.slice(first).some((median) => median < slow)) continue;
    const since = sumOf(periods.slice(first));
    // One period can be a hiccup of the machine, which delays all the calls that were running.
    if (periods.length - first < 2 || countFrom(since.own) < SLOWER.callsSince) return undefined;
    const ms = percentile(since.own, 0.5);
    const text = `became slow ${time((periods[first] as Period).firstAge)} ago: its own code took ${time(usual)} before, and takes ${time(ms)} now.`;
    return { text, example: periods.at(-1)?.slowest as ExampleCall, lost: since.times.own };
  }
  return undefined;
}

function sometimesSlow(periods: Period[]): Slowness | undefined {
  const median = percentile(sumOf(periods).own, 0.5);
  const threshold = Math.max(OUTLIER.times * median, OUTLIER.ms);
  const hasOutlier = ({ own }: Period) => countFrom(own, threshold) > 0;
  const recent = periods.filter(({ lastAge }) => lastAge <= RECENT);
  const withOutliers = recent.filter(hasOutlier);
  if (withOutliers.length < 2) return undefined;
  // The calls before the first outlier would only thin them out.
  const { own, slowest } = sumOf(recent.slice(recent.findIndex(hasOutlier)));
  const [calls, outliers] = [countFrom(own), countFrom(own, threshold)];
  const share = outliers / calls;
  if (calls < OUTLIER.leastCalls || share < OUTLIER.leastShare || share > OUTLIER.mostShare) return undefined;
  // Many outliers in only two periods are two hiccups of the machine.
  if (share > OUTLIER.frequent && withOutliers.length < 3) return undefined;
  const sinceLast = countFrom(sumOf(recent.slice(recent.findLastIndex(hasOutlier) + 1)).own);
  const hasPassed = (sinceLast * outliers) / (calls - sinceLast) > 5;
  if (hasPassed) return undefined;
  const ms = percentile(own, 1 - share / 2);
  const where = `${share > 0.01 ? "at" : "past"} the 99th percentile`;
  const text = `is slow once in ${Math.round(1 / share)} calls: its own code takes ${time(median)} at the median, and ${time(ms)} ${where}.`;
  return { text, example: slowest as ExampleCall, lost: ms * outliers };
}
