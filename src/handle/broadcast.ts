// `broadcast()`: the same call to many handles, with a bound on how many are open at once.
import type { HandleControls } from "../agent/handle.js";
import { spans } from "../telemetry/spans.js";
import { LyceumError } from "../wire/errors.js";
import { checkKeys, checkNumber } from "../wire/option-checks.js";
import { targetOf } from "./handle-proxy.js";

/** How one call of a broadcast ended. */
export type BroadcastResult<T> = { id: string } & PromiseSettledResult<T>;

/** Calls many agents under one span. It gives a result for each, in order, so that one failure hides no other. */
export async function broadcast<H extends HandleControls, T>(
  handles: Iterable<H>,
  call: (handle: H, index: number) => T,
  options: { /** How many calls are open at once. The default is 256. */ concurrency?: number } = {},
): Promise<BroadcastResult<Awaited<T>>[]> {
  checkKeys("broadcast()", options, ["concurrency"]);
  checkNumber("concurrency", options.concurrency, 1);
  if (typeof handles?.[Symbol.iterator] !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "broadcast() takes a list of handles. Is an await missing?");
  }
  if (typeof call !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "broadcast() needs a function, such as (handle) => handle.run().");
  }
  const all = [...handles].map((handle) => ({ handle, id: targetOf(handle).id }));
  return spans.broadcast(all.length, async (noteFailures) => {
    const results: BroadcastResult<Awaited<T>>[] = [];
    const remaining = all.entries();
    const work = async () => {
      for (const [index, { handle, id }] of remaining) {
        try {
          results[index] = { id, status: "fulfilled", value: await call(handle, index) };
        } catch (reason) {
          results[index] = { id, status: "rejected", reason };
        }
      }
    };
    await Promise.all(Array.from({ length: Math.min(options.concurrency ?? 256, all.length) }, work));
    noteFailures(results.filter(({ status }) => status === "rejected").length);
    return results;
  });
}
