import { expect, test } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { lastRelease } from "../support/last-release.js";
import { expectPromisesKept, SLOW } from "./harness/trial.js";

test(
  "every promise holds under faults with the last release's agents and callers beside this one's",
  SLOW,
  async () => {
    const { crossings } = await expectPromisesKept(
      { binary: await findBinary(), lastRelease: await lastRelease() },
      { share: 0.4, short: { calls: 15_000, faults: 40 } },
    );
    const pairs = ["last to last", "last to this", "this to last", "this to this"];
    const expected = pairs.flatMap((pair) => ["durable", "plain"].map((kind) => `${pair} ${kind}`));
    expect([...new Set(crossings)].sort()).toEqual(expected);
  },
);
