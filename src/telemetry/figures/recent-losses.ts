// The telemetry that this thread has lately dropped. The exporters note it, and hosts tell the doctor.
import { processWide } from "../../packaging/process-wide.js";
import type { TelemetryLoss } from "../../wire/health/host-report.js";
import { now } from "../clock.js";

/** A destination's count begins anew after this long without a loss. */
const KEPT_FOR = 300_000;

type KeptLoss = Omit<TelemetryLoss, "age"> & { at: number };

// The SDK may belong to another copy of the package than the agents do.
const losses = processWide("telemetry.losses.1", () => new Map<string, KeptLoss>());

export function noteLoss(destination: string, what: "spans" | "logs" | "metrics", count: number, reason: string): void {
  const at = now();
  const known = losses.get(destination);
  const loss = known && at - known.at < KEPT_FOR ? known : { destination, spans: 0, logs: 0, metrics: 0, reason, at };
  loss[what] += count;
  losses.set(destination, Object.assign(loss, { reason, at }));
}

export function recentLosses(): TelemetryLoss[] {
  return [...losses.values()]
    .map(({ at, ...loss }) => ({ ...loss, age: Math.round(now() - at) }))
    .filter(({ age }) => age < KEPT_FOR);
}
