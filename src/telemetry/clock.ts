// The one clock for spans and log records. It is finer than a millisecond, so that short spans nest in the right order.
import type { HrTime } from "@opentelemetry/api";

const CHECK_EVERY_MS = 1000;
/** `Date.now()` is cut to whole milliseconds, so a smaller difference from it is not drift. */
const TOLERANCE_MS = 2;
/** How much slower than real time the clock runs while it gives back a lead over the wall clock. */
const SLOWDOWN = 0.05;

// Read once, as fake timers replace the globals: their `Date` would look like a jump of years.
const wallClock = Date.now;
const monotonic = performance.now.bind(performance);

// The time is `origin + elapsed * rate`, where `elapsed` is the monotonic clock. The other two are readings of it.
let origin = performance.timeOrigin;
let rate = 1;
let nextCheck = 0;
let slowUntil = 0;

/** Epoch milliseconds, finer than a millisecond. It follows the wall clock, but never goes back. */
export function now(): number {
  const elapsed = monotonic();
  if (elapsed >= nextCheck) correctDrift(elapsed);
  return origin + elapsed * rate;
}

/**
 * Compares this clock with the wall clock. If it is behind, as after the machine slept, it jumps forward. If it is
 * ahead, it runs slow for a while, since a jump back would give spans a negative duration.
 */
function correctDrift(elapsed: number): void {
  const slowed = Math.min(elapsed, slowUntil);
  const reading = origin + slowed * rate + (elapsed - slowed);
  const lead = reading - (wallClock() + 0.5);
  // A pause between the two readings would pass for drift.
  const trusted = monotonic() - elapsed < 0.5;
  const ahead = trusted && lead > TOLERANCE_MS;
  const behind = trusted && lead < -TOLERANCE_MS;
  rate = ahead ? 1 - SLOWDOWN : 1;
  origin = (behind ? reading - lead : reading) - elapsed * rate;
  slowUntil = ahead ? elapsed + lead / SLOWDOWN : elapsed;
  nextCheck = ahead ? Math.min(slowUntil, elapsed + CHECK_EVERY_MS) : elapsed + CHECK_EVERY_MS;
}

/** A time from {@link now} in the form that the SDK takes as it is. */
export function spanTime(ms: number): HrTime {
  const seconds = Math.floor(ms / 1000);
  return [seconds, Math.min(Math.round((ms - seconds * 1000) * 1e6), 999_999_999)];
}
