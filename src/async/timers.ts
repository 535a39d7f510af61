// Delays, timeouts and abort listeners that can be cancelled and leave nothing behind.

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

/** Calls back after a delay of any length, and gives the way to cancel. */
export function after(ms: number, callback: () => void): () => void {
  let timer: NodeJS.Timeout;
  const arm = (left: number) => {
    timer = left > MAX_DELAY ? setTimeout(arm, MAX_DELAY, left - MAX_DELAY) : setTimeout(callback, Math.max(left, 0));
  };
  arm(ms);
  return () => clearTimeout(timer);
}

/** Resolves after a delay, or as soon as the signal aborts. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  if (!signal?.aborted) await within(ms, new Promise(() => {}), signal);
}

/** What `within` gives when the time ran out. */
export const LATE = Symbol("late");

/** The promise's value, or `LATE` when the time runs out or the signal aborts. It leaves no timer behind. */
export function within<T>(ms: number, promise: Promise<T>, signal?: AbortSignal): Promise<T | typeof LATE> {
  return new Promise((resolve, reject) => {
    const end = () => {
      cancel();
      unlisten?.();
      resolve(LATE);
    };
    const cancel = after(signal?.aborted ? 0 : ms, end);
    const unlisten = signal && onAbort(signal, end);
    promise.then(resolve, reject).finally(end);
  });
}

/** The longest delay that Node's timers take. */
export const MAX_DELAY = 2 ** 31 - 1;
