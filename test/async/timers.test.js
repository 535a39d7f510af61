import { getEventListeners } from "node:events";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { after, LATE, MAX_DELAY, onAbort, pause, userDelay, within } from "../../dist/src/async/timers.js";

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

const never = new Promise(() => {});

test("a delay that is too long for Node's timers is kept to the millisecond", () => {
  const callback = vi.fn();
  after(2 * MAX_DELAY + 5, callback);
  vi.advanceTimersByTime(2 * MAX_DELAY + 4);
  expect(callback).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(callback).toHaveBeenCalledOnce();
});

test("a long delay can be cancelled part of the way through", () => {
  const cancel = after(2 * MAX_DELAY, () => {});
  vi.advanceTimersByTime(MAX_DELAY + 1);
  cancel();
  expect(vi.getTimerCount()).toBe(0);
});

test("abort callbacks share one listener, and one that was removed is not called", () => {
  const controller = new AbortController();
  const called = [];
  const removers = [0, 1, 2].map((index) => onAbort(controller.signal, () => called.push(index)));
  expect(getEventListeners(controller.signal, "abort")).toHaveLength(1);
  removers[1]();
  controller.abort();
  expect(called).toEqual([0, 2]);
});

test("within passes on a value or an error, and leaves no timer", async () => {
  expect(await within(1000, Promise.resolve(7))).toBe(7);
  await expect(within(1000, Promise.reject(new Error("no")))).rejects.toThrow("no");
  await vi.advanceTimersByTimeAsync(0);
  expect(vi.getTimerCount()).toBe(0);
});

test("within gives LATE when the time is up, and not before", async () => {
  const settled = vi.fn();
  within(100, never).then(settled);
  await vi.advanceTimersByTimeAsync(99);
  expect(settled).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(1);
  expect(settled).toHaveBeenCalledWith(LATE);
});

test.each(["before", "during"])("a signal that aborts %s a wait ends it at once", async (when) => {
  const controller = new AbortController();
  const settled = vi.fn();
  if (when === "before") controller.abort();
  Promise.all([within(1000, never, controller.signal), pause(1000, controller.signal)]).then(settled);
  controller.abort();
  await vi.advanceTimersByTimeAsync(1);
  expect(settled).toHaveBeenCalledWith([LATE, undefined]);
  expect(vi.getTimerCount()).toBe(0);
});

test("under fake timers the library's waits end in real time, and a user's delay does not", async () => {
  const delayed = vi.fn();
  userDelay(1, new AbortController().signal).then(delayed);
  expect(await within(10, never)).toBe(LATE);
  await pause(5);
  expect(delayed).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(1);
  expect(delayed).toHaveBeenCalledOnce();
  expect(vi.getTimerCount()).toBe(0);
});
