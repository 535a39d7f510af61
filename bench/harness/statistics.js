/** The middle value, or the mean of the two in the middle. */
export function median(values) {
  const sorted = Float64Array.from(values).sort();
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Sums up one contender's rounds, each `{ value, cpu }` with `cpu` in microseconds per operation and process. */
export function summarize(name, unit, samples) {
  const rounds = samples.map((sample) => sample.value);
  const parts = Object.keys(samples[0].cpu ?? {});
  const cpu = Object.fromEntries(parts.map((part) => [part, median(samples.map((sample) => sample.cpu[part]))]));
  return { name, unit, median: median(rounds), min: Math.min(...rounds), max: Math.max(...rounds), rounds, cpu };
}

/** A figure that is given or taken once. */
export function single(name, unit, value) {
  return summarize(name, unit, [{ value }]);
}

/** A row of the table: the ratio of two medians against `{ atLeast }` or `{ atMost }`. */
export function compare(measure, ours, peer, target) {
  const divide = (a, b) => (a === b ? 1 : a / b);
  const ratio = divide(ours.median, peer.median);
  const byRound = ours.rounds.map((value, round) => divide(value, peer.rounds[round] ?? peer.median));
  const met = "atLeast" in target ? ratio >= target.atLeast : ratio <= target.atMost;
  const range = [Math.min(...byRound), Math.max(...byRound)];
  return { measure, status: met ? "met" : "missed", ratio, range, target, ours, peer };
}

/** A row that has no figure, and why. */
export function unmeasured(measure, error) {
  return { measure, status: "failed", reason: error.message };
}
