import { expect, test } from "vitest";
import { deservesWarning, ownWaitCounter, readWaitCounter } from "../../../dist/src/exchange/monitor/stall-blame.js";

const WORK = "    at rebuild (file:///app/agents.js:59:3)";
const LOADING = `${WORK}\n    at Module._compile (node:internal/modules/cjs/loader:1521:14)`;

test.for([
  ["an agent's long work", { ms: 700, agent: "a" }, true],
  ["an agent's long work on a busy machine", { ms: 700, starved: 400, agent: "a" }, true],
  ["an agent's short work on an overloaded machine", { ms: 2000, starved: 1950, agent: "a" }, false],
  ["other long work", { ms: 1200, starved: 100 }, true],
  ["other short work on a busy machine", { ms: 3000, starved: 2500 }, false],
  ["a stall whose stack could not be read", { ms: 1200, stack: "" }, true],
  ["the loading of modules", { ms: 3000, stack: LOADING }, false],
])("whether %s is warned of", ([, stall, expected]) => {
  expect(deservesWarning({ at: 0, stack: WORK, ...stall })).toBe(expected);
});

test("a thread that sleeps is not waiting for a processor, and a missing counter counts nothing", () => {
  const startedAt = performance.now();
  const before = readWaitCounter(ownWaitCounter());
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
  const waited = readWaitCounter(ownWaitCounter()) - before;
  expect(waited).toBeGreaterThanOrEqual(0);
  expect(waited).toBeLessThan(performance.now() - startedAt - 90);
  expect([readWaitCounter(undefined), readWaitCounter("no such file")]).toEqual([0, 0]);
});
