import { threadId } from "node:worker_threads";
import { Agent, action, offload } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const WORK = new URL("fixtures/work.js", import.meta.url);
process.env.LYCEUM_OFFLOAD_THREADS = "1";

class Cruncher extends Agent {
  run = action((name, ...args) => offload(WORK, name, ...args));
}

test("offloaded work runs on another thread, inside the call's trace, and warns when it queues", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const cruncher = await (await world.connect()).launch(Cruncher);
  const [first, second] = await Promise.all([cruncher.run("sum", [1n, 2n]), cruncher.run("sum", [])]);
  expect([first.sum, second.threadId]).toEqual([3n, first.threadId]);
  expect(first.threadId).not.toBe(threadId);
  const span = telemetry.spans().find(({ name }) => name === "offload sum");
  const parent = telemetry.spans().find((each) => each.spanContext().spanId === span.parentSpanContext.spanId);
  expect(parent.name).toBe("Cruncher/run");
  expect(telemetry.logs().filter(({ severityText }) => /warn/i.test(severityText))).toMatchObject([
    { body: "Offloaded work waits for a free thread", attributes: { size: 1, waiting: 1 } },
  ]);
});

test("its errors arrive whole, and a cancelled call ends its thread", async () => {
  const cruncher = await (await world.connect()).launch(Cruncher);
  expect(await failure(cruncher.run("fail"))).toMatchObject({ name: "RangeError", detail: 1 });
  await expect(cruncher.run("absent")).rejects.toThrow('exports no function "absent"');
  await expect(offload("./work.js", "sum")).rejects.toThrow("import.meta.url");
  expect((await failure(cruncher.$with({ timeout: 300 }).run("spin"))).code).toBe("TIMEOUT");
  expect((await cruncher.run("sum", [5n])).sum).toBe(5n);
});
