// The one formula for waiting longer after each failure.

/** A delay that doubles with each failure. All times are in milliseconds. */
export interface Backoff {
  first: number;
  max: number;
  /** The delay is lengthened at random by up to this share of itself, so that many who wait do not return together. */
  jitter?: number;
}

/** How long to wait when this many earlier waits have not helped. */
export function backoffDelay({ first, max, jitter = 0 }: Backoff, earlierWaits: number): number {
  // The exponent is capped, since 0 times Infinity is not a number.
  return Math.min(first * 2 ** Math.min(earlierWaits, 30), max) * (1 + jitter * Math.random());
}
