import fc from "fast-check";
import { expect, test } from "vitest";
import { StopOrder } from "../../dist/src/manager/stop-order.js";

test("a launch stops exactly when all that began after its start have stopped", async () => {
  // A number's first occurrence begins that launch, and its second is the start. Some never start.
  const histories = fc.array(fc.nat(7), { maxLength: 20 });
  const property = fc.asyncProperty(histories, fc.infiniteStream(fc.nat()), async (history, choices) => {
    const order = new StopOrder();
    const [began, started] = [new Map(), new Map()];
    for (const [at, launch] of history.entries()) {
      if (started.has(launch)) continue;
      order[began.has(launch) ? "started" : "began"](launch);
      (began.has(launch) ? started : began).set(launch, at);
    }
    const left = new Set(began.keys());
    const stopping = new Map();
    const all = order.stopAll((launch) => new Promise((resolve) => stopping.set(launch, resolve)));
    while (left.size > 0) {
      await new Promise(setImmediate);
      const free = [...left].filter((one) => ![...left].some((other) => began.get(other) > started.get(one)));
      expect([...stopping.keys()].sort()).toEqual(free.sort());
      const next = free[choices.next().value % free.length];
      stopping.get(next)();
      stopping.delete(next);
      left.delete(next);
    }
    await all;
  });
  await fc.assert(property, { seed: 1 });
});
