import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { Deferred } from "../../dist/src/async/deferred.js";

test("it keeps the first outcome", async () => {
  const deferred = new Deferred();
  deferred.resolve(1);
  deferred.reject(new Error("too late"));
  expect(await deferred.promise).toBe(1);
});

// Vitest fails the run on an unhandled rejection.
test("a rejection may wait for someone to look at it", async () => {
  const deferred = new Deferred();
  deferred.reject(new Error("early"));
  await setImmediate();
  await expect(deferred.promise).rejects.toThrow("early");
});
