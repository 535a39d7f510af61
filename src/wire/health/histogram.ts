// Counts durations in buckets that grow by a fixed factor, so that counts from different times and hosts can be added.

/** How many durations fell into each bucket, by the bucket's number. Empty buckets are left out. */
export type Histogram = Record<number, number>;

/** Each bucket ends this many times higher than it begins, so a duration is known to within 9%. */
const LOG_GROWTH = Math.log(2) / 4;
/** Bucket 0 has everything up to this many milliseconds. */
const SHORTEST = 0.02;

export function bucketOf(ms: number): number {
  return ms > SHORTEST ? Math.ceil(Math.log(ms / SHORTEST) / LOG_GROWTH) : 0;
}

/** Adds the counts of `from` to `into`, and gives that. */
export function addHistogram(into: Histogram, from: Histogram): Histogram {
  for (const [bucket, count] of Object.entries(from)) into[Number(bucket)] = (into[Number(bucket)] ?? 0) + count;
  return into;
}

/** How many durations were about `ms` or longer. */
export function countFrom(histogram: Histogram, ms = 0): number {
  const first = bucketOf(ms);
  return Object.entries(histogram).reduce((sum, [bucket, count]) => (Number(bucket) < first ? sum : sum + count), 0);
}

/** The duration that this share of all did not exceed, in milliseconds. It is 0 if there are none. */
export function percentile(histogram: Histogram, share: number): number {
  let left = Math.max(1, Math.ceil(share * countFrom(histogram)));
  // An object lists its whole-number keys in rising order.
  for (const [bucket, count] of Object.entries(histogram)) {
    left -= count;
    if (left <= 0) return SHORTEST * Math.exp((Number(bucket) - 0.5) * LOG_GROWTH);
  }
  return 0;
}
