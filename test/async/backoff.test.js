import { expect, onTestFinished, test, vi } from "vitest";
import { backoffDelay } from "../../dist/src/async/backoff.js";

test("the delay doubles up to its maximum", () => {
  const delays = [0, 1, 2, 3, 5000].map((waits) => backoffDelay({ first: 10, max: 50 }, waits));
  expect(delays).toEqual([10, 20, 40, 50, 50]);
});

test("a first delay of 0 stays 0", () => {
  expect(backoffDelay({ first: 0, max: 50 }, 5000)).toBe(0);
});

test("jitter lengthens the delay, even at the maximum", () => {
  const random = vi.spyOn(Math, "random").mockReturnValue(0.5);
  onTestFinished(() => random.mockRestore());
  expect(backoffDelay({ first: 10, max: 40, jitter: 0.25 }, 9)).toBe(45);
});
