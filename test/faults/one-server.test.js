import { expect, test } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { check } from "./harness/checker.js";
import { factsOf } from "./harness/facts.js";
import { expectPromisesKept, historyOf, SLOW } from "./harness/trial.js";

test("every promise holds under faults on one server", SLOW, async () => {
  await expectPromisesKept({ binary: await findBinary() });
});

test("the checker fails a run whose deduplication is broken", async () => {
  const broken = check(
    factsOf(await historyOf({ binary: await findBinary(), calls: 1000, faults: 2, forgetful: true })),
  );
  const property = "a durable call changed the state exactly once";
  console.log(`With deduplication broken, "${property}" fails:`, broken[property]);
  expect(broken[property].first).toContainEqual(expect.stringMatching(/changed it \d times/));
});
