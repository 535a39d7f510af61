// Sums up each action over all its agents and hosts: where the time goes.
import type { ActionSummary } from "../../wire/health/diagnosis.js";
import { countFrom, percentile } from "../../wire/health/histogram.js";
import type { Period } from "../../wire/health/host-report.js";
import { sumOf } from "../../wire/health/periods.js";
import type { SystemSnapshot } from "../../wire/health/snapshot.js";

const RECENT = 60_000;

type HostPeriod = Period & { transit: number };

export function summariseActions({ hosts }: SystemSnapshot): ActionSummary[] {
  const actions = new Map<string, { type: string; action: string; periods: HostPeriod[] }>();
  for (const { actions: histories, transit = 0 } of hosts) {
    for (const { type, action, periods } of histories) {
      const key = JSON.stringify([type, action]);
      if (!actions.has(key)) actions.set(key, { type, action, periods: [] });
      actions.get(key)?.periods.push(...periods.map((period) => ({ ...period, transit })));
    }
  }
  const timeTaken = ({ calls, split }: ActionSummary) => calls * Object.values(split).reduce((sum, ms) => sum + ms);
  return [...actions.values()]
    .flatMap(({ type, action, periods }) => summarise(type, action, periods))
    .sort((a, b) => timeTaken(b) - timeTaken(a));
}

function summarise(type: string, action: string, periods: HostPeriod[]): ActionSummary[] {
  periods.sort((a, b) => b.lastAge - a.lastAge);
  const recent = periods.filter(({ lastAge }) => lastAge <= RECENT);
  if (recent.length === 0) return [];
  const { calls, total, times, failures } = sumOf(recent);
  const mean = (sum: number) => sum / Math.max(countFrom(total), 1);
  const [last] = Object.values(recent.findLast((period) => Object.keys(period.failures).length > 0)?.failures ?? {});
  const seconds = Math.max(1000, ...recent.map(({ firstAge }) => firstAge)) / 1000;
  return [
    {
      type,
      action,
      calls,
      rate: calls / seconds,
      errors: Object.values(failures).reduce((sum, { count }) => sum + count, 0),
      lastError: last && { agent: last.agent, message: last.message, traceId: last.traceId },
      p50: percentile(total, 0.5),
      p99: percentile(total, 0.99),
      split: {
        transit: recent.reduce((sum, period) => sum + period.transit * period.calls, 0) / calls,
        mailbox: mean(times.mailbox),
        queue: mean(times.queue),
        own: mean(times.own),
        nested: mean(times.nested),
        commit: mean(times.commit),
      },
    },
  ];
}
