import { test } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { expectPromisesKept, SHORT_CLUSTER, SLOW } from "./harness/trial.js";

test("every promise holds under faults on three nodes of the default server", SLOW, async () => {
  await expectPromisesKept({ binary: await findBinary(), nodes: 3 }, { short: SHORT_CLUSTER });
});
