// Delays, timeouts and abort listeners that can be cancelled and leave nothing behind.
//
// A user's test may fake the global timers. What the user has timed, such as a `timer()` or a call's timeout, then
// follows the fake clock. The library's own waits must still end, since the server lives in real time.
import * as timers from "node:timers";

/** Node's own functions, whatever a test puts in their place later. */
export const realTimers = { ...timers };

/** Resolves after the microtasks and the I/O that are ready now. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => realTimers.setImmediate(resolve));
}

/** Node warns when a signal has more than ten listeners, so each signal gets one, which runs these. */
const abortCallbacks = new WeakMap<AbortSignal, Set<() => void>>();

/** Calls back on abort, and gives the way to stop listening. Any number of callers share one listener. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  let callbacks = abortCallbacks.get(signal);
  if (!callbacks) {
    const created = new Set<() => void>();
    const abort = () => {
      for (const each of created) each();
    };
    signal.addEventListener("abort", abort, { once: true });
    abortCallbacks.set(signal, created);
    callbacks = created;
  }
  callbacks.add(callback);
  return () => callbacks.delete(callback);
}

type Clock = Pick<typeof realTimers, "setTimeout" | "clearTimeout">;

/** Calls back after a delay of any length, and gives the way to cancel. It follows fake timers. */
export function after(ms: number, callback: () => void, { setTimeout, clearTimeout }: Clock = globalThis): () => void {
  let timer: NodeJS.Timeout;
  const arm = (left: number) => {
    timer = left > MAX_DELAY ? setTimeout(arm, MAX_DELAY, left - MAX_DELAY) : setTimeout(callback, Math.max(left, 0));
  };
  arm(ms);
  return () => clearTimeout(timer);
}

/** As `after`, but under fake timers it also calls back once that much real time has passed. */
function afterOnEitherClock(ms: number, callback: () => void): () => void {
  const cancel = after(ms, callback);
  if (globalThis.setTimeout === realTimers.setTimeout) return cancel;
  const cancelReal = after(ms, callback, realTimers);
  return () => {
    cancel();
    cancelReal();
  };
}

/** Resolves after a delay that the user chose, or as soon as the signal aborts. Fake timers hold it up. */
export async function userDelay(ms: number, signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await race(after, ms, new Promise(() => {}), signal);
}

/** Resolves after a delay, or as soon as the signal aborts. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  if (!signal?.aborted) await within(ms, new Promise(() => {}), signal);
}

/** What `within` gives when the time ran out. */
export const LATE = Symbol("late");

/** The promise's value, or `LATE` when the time runs out or the signal aborts. It leaves no timer behind. */
export function within<T>(ms: number, promise: Promise<T>, signal?: AbortSignal): Promise<T | typeof LATE> {
  return race(afterOnEitherClock, ms, promise, signal);
}

function race<T>(arm: typeof afterOnEitherClock, ms: number, promise: Promise<T>, signal?: AbortSignal) {
  return new Promise<T | typeof LATE>((resolve, reject) => {
    const end = () => {
      cancel();
      unlisten?.();
      resolve(LATE);
    };
    const cancel = arm(signal?.aborted ? 0 : ms, end);
    const unlisten = signal && onAbort(signal, end);
    promise.then(resolve, reject).finally(end);
  });
}

/** The longest delay that Node's timers take. */
export const MAX_DELAY = 2 ** 31 - 1;
