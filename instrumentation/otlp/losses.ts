// Counts the telemetry that did not reach a destination. It warns at the first loss and sums up later, so that a broken
// backend does not flood stderr.
import { noteLoss } from "../../src/telemetry/figures/recent-losses.js";
import { toText } from "../../src/telemetry/logs/fields.js";
import { warnOfTelemetry, writeUnhandled } from "../../src/telemetry/logs/log-text.js";
import { meter } from "../../src/telemetry/scope.js";
import type { TelemetrySignal } from "../../src/telemetry/setup/settings.js";

/** How much telemetry did not reach a destination. One lost at two destinations counts twice. */
export interface Dropped {
  spans: number;
  logs: number;
  /** Data points: one for each series of each metric in an export. */
  metrics: number;
}

const KEYS = { traces: "spans", logs: "logs", metrics: "metrics" } as const;
const NOUNS = { spans: "span", logs: "log record", metrics: "metric data point" } as const;
/** A destination that comes and goes is reported no more often than this. */
const QUIET_MS = 60_000;

/** The losses of this thread so far. */
export const dropped: Dropped = { spans: 0, logs: 0, metrics: 0 };

/** What one destination has lost since its losses were last summed up. */
interface LossTally {
  counts: Dropped;
  /** Why the first of them was lost. */
  reason: string;
  lastLossAt: number;
  warned: boolean;
}

/** By the name of the destination. */
const tallies = new Map<string, LossTally>();
/** How many last exports are under way. Meanwhile a loss gets no warning of its own, since a summary follows. */
let lastExports = 0;

/** Counts a loss at a destination, and warns if it is the first there. */
export function countLoss(destination: string, signal: TelemetrySignal, count: number, reason: string): void {
  const tally = tallies.get(destination) ?? {
    counts: { spans: 0, logs: 0, metrics: 0 },
    reason,
    lastLossAt: 0,
    warned: false,
  };
  tallies.set(destination, tally);
  tally.counts[KEYS[signal]] += count;
  tally.lastLossAt = performance.now();
  dropped[KEYS[signal]] += count;
  noteLoss(destination, KEYS[signal], count, reason);
  meter()
    ?.createCounter("lyceum.telemetry.dropped", { unit: "{item}", description: "Telemetry that was not delivered." })
    .add(count, { "lyceum.telemetry.signal": signal });
  if (tally.warned || lastExports > 0) return;
  tally.warned = true;
  warnOfTelemetry(`Telemetry for ${destination} is being dropped: ${reason}. Calls are not affected.`);
}

/** Notes that a destination took a batch. Once it has lost nothing for a while, its losses are summed up. */
export function countDelivery(destination: string): void {
  const tally = tallies.get(destination);
  if (tally && performance.now() - tally.lastLossAt > QUIET_MS) reportTotals(destination, tally);
}

/** Runs the last exports, and then reports each destination once, with its totals. */
export async function reportingLosses(last: () => Promise<unknown>, destinations?: string[]): Promise<void> {
  lastExports++;
  try {
    await last();
  } finally {
    lastExports--;
    for (const [destination, tally] of tallies) {
      if (!destinations || destinations.includes(destination) || (lastExports === 0 && !tally.warned))
        reportTotals(destination, tally);
    }
  }
}

/** The same for a process that is exiting and can't wait. */
export function reportingLossesNow(last: () => void): void {
  lastExports++;
  last();
  for (const [destination, tally] of tallies) reportTotals(destination, tally);
}

function reportTotals(destination: string, { counts, reason, warned }: LossTally): void {
  tallies.delete(destination);
  const totals = (["spans", "logs", "metrics"] as const)
    .filter((key) => counts[key] > 0)
    .map((key) => `${counts[key]} ${NOUNS[key]}${counts[key] === 1 ? "" : "s"}`)
    .join(", ");
  if (warned && totals === "") return;
  if (warned) writeUnhandled("info", `Dropped in all for ${destination}: ${totals}.`, {});
  else warnOfTelemetry(`Telemetry for ${destination} was dropped${totals && ` (${totals})`}: ${reason}.`);
}

/** An error in a few words. */
export function describeFailure(error: unknown): string {
  const { code, message } = (error ?? {}) as { code?: unknown; message?: string };
  const text = toText(message || code || error).slice(0, 200);
  return typeof code === "number" && code >= 100 ? `HTTP ${code} ${text}` : text;
}
