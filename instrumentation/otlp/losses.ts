import { toText } from "../../src/telemetry/logs/fields.js";
import { warnOfTelemetry, writeUnhandled } from "../../src/telemetry/logs/log-text.js";
import { meter } from "../../src/telemetry/scope.js";
import type { Signal } from "../../src/telemetry/setup/settings.js";

/** How much telemetry did not reach a destination. One lost at two destinations counts twice. */
export interface Dropped {
  spans: number;
  logs: number;
  /** Exports of metrics, not data points. */
  metrics: number;
}

const KEYS = { traces: "spans", logs: "logs", metrics: "metrics" } as const;
const NOUNS = { spans: "span", logs: "log record", metrics: "metric export" } as const;
/** A destination that comes and goes is reported no more often than this. */
const QUIET_MS = 60_000;

/** The losses of this thread so far. */
export const dropped: Dropped = { spans: 0, logs: 0, metrics: 0 };

interface Trouble {
  counts: Dropped;
  reason: string;
  lastLoss: number;
  warned: boolean;
}

const troubles = new Map<string, Trouble>();
let ending = 0;

/** Counts a loss at a place, and warns if it is the first there. */
export function countLoss(place: string, signal: Signal, count: number, reason: string): void {
  const trouble = troubles.get(place) ?? {
    counts: { spans: 0, logs: 0, metrics: 0 },
    reason,
    lastLoss: 0,
    warned: false,
  };
  troubles.set(place, trouble);
  trouble.counts[KEYS[signal]] += count;
  trouble.lastLoss = performance.now();
  dropped[KEYS[signal]] += count;
  meter()
    ?.createCounter("lyceum.telemetry.dropped", { unit: "{item}", description: "Telemetry that was not delivered." })
    .add(count, { "lyceum.telemetry.signal": signal });
  if (trouble.warned || ending > 0) return;
  trouble.warned = true;
  warnOfTelemetry(`Telemetry for ${place} is being dropped: ${reason}. Calls are not affected.`);
}

/** Notes that a place took a batch. Once it has been well for a while, its losses are summed up. */
export function countDelivery(place: string): void {
  const trouble = troubles.get(place);
  if (trouble && performance.now() - trouble.lastLoss > QUIET_MS) report(place, trouble);
}

/** Runs the last exports, and then reports each place once, with its totals. */
export async function reportingLosses(last: () => Promise<unknown>, places?: string[]): Promise<void> {
  ending++;
  try {
    await last();
  } finally {
    ending--;
    for (const [place, trouble] of troubles) {
      if (!places || places.includes(place) || (ending === 0 && !trouble.warned)) report(place, trouble);
    }
  }
}

/** The same for a process that is exiting and can't wait. */
export function reportingLossesNow(last: () => void): void {
  ending++;
  last();
  for (const [place, trouble] of troubles) report(place, trouble);
}

function report(place: string, { counts, reason, warned }: Trouble): void {
  troubles.delete(place);
  const totals = (["spans", "logs", "metrics"] as const)
    .filter((key) => counts[key] > 0)
    .map((key) => `${counts[key]} ${NOUNS[key]}${counts[key] === 1 ? "" : "s"}`)
    .join(", ");
  if (warned && totals === "") return;
  if (warned) writeUnhandled("info", `Dropped in all for ${place}: ${totals}.`, {});
  else warnOfTelemetry(`Telemetry for ${place} was dropped${totals && ` (${totals})`}: ${reason}.`);
}

/** An error in a few words. */
export function describeFailure(error: unknown): string {
  const { code, message } = (error ?? {}) as { code?: unknown; message?: string };
  const text = toText(message || code || error).slice(0, 200);
  return typeof code === "number" && code >= 100 ? `HTTP ${code} ${text}` : text;
}
