// The loops that drive every contender, so that all pay the same for them. They run in the measured processes.
import { median } from "./statistics.js";

/** Fails the run on a wrong result. */
export function check(got, expected) {
  if (got !== expected) throw new Error(`Wrong result: expected ${expected}, but got ${got}.`);
}

/** Keeps `inFlight` calls of `call(n)` going, for `ms` or for `count` calls. Each must give `n + 1`. */
export async function drive(call, { inFlight = 64, ms, count = Number.POSITIVE_INFINITY }) {
  let started = 0;
  let limit = count;
  const lane = async () => {
    while (started < limit) {
      const n = started++;
      check(await call(n), n + 1);
    }
  };
  const timer = ms && setTimeout(() => (limit = 0), ms);
  const begin = performance.now();
  try {
    await Promise.all(Array.from({ length: inFlight }, lane));
  } finally {
    limit = 0;
    clearTimeout(timer);
  }
  return { count: started, ms: performance.now() - begin };
}

/** One call at a time for `ms`. `p50` is in microseconds. */
export async function oneByOne(call, { ms }) {
  const times = [];
  const begin = performance.now();
  for (let n = 0, before = begin; before - begin < ms; n++) {
    check(await call(n), n + 1);
    const after = performance.now();
    times.push(after - before);
    before = after;
  }
  return { count: times.length, ms: performance.now() - begin, p50: median(times) * 1000 };
}

/** The commands of a caller whose `call(n)` asks its agent for `n + 1`. */
export function callerOf(call) {
  return { calls: (load) => drive(call, load), latency: (load) => oneByOne(call, load) };
}
