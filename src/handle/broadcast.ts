// `broadcast()`: the same call to many handles, with a bound on how many are open at once.
import type { HandleControls } from "../agent/handle.js";
import { mapBounded } from "../async/concurrency.js";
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
  const all = [...handles].map((handle, index) => ({ handle, id: targetOf(handle).id, index }));
  return spans.broadcast(all.length, async (noteFailures) => {
    const callOne = async ({ handle, id, index }: (typeof all)[number]): Promise<BroadcastResult<Awaited<T>>> => {
      try {
        return { id, status: "fulfilled", value: await call(handle, index) };
      } catch (reason) {
        return { id, status: "rejected", reason };
      }
    };
    const results = await mapBounded(all, options.concurrency ?? 256, callOne);
    noteFailures(results.filter(({ status }) => status === "rejected").length);
    return results;
  });
}
