import { test } from "vitest";
import { goTool } from "../support/go-tools.js";
import { expectPromisesKept, SHORT_CLUSTER, SLOW } from "./harness/trial.js";

test("every promise holds under faults on three nodes of nats-server 2.15", SLOW, async () => {
  await expectPromisesKept({ binary: await goTool("nats-server"), nodes: 3 }, { short: SHORT_CLUSTER });
});
