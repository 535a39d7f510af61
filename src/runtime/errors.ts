// Ways to combine and to recognise what an agent's code throws.
/** Several errors as one. */
export function combined(errors: unknown[], what: string): unknown {
  const distinct = [...new Set(errors)];
  return distinct.length > 1 ? new AggregateError(distinct, `${what} had ${distinct.length} errors`) : distinct[0];
}

/** Whether an error only says that the signal aborted. */
export function isAbort(error: unknown, signal: AbortSignal): boolean {
  if (!signal.aborted) return false;
  const { name, cause } = (error ?? {}) as Error;
  return error === signal.reason || cause === signal.reason || name === "AbortError";
}

/** Whether an error is named as an abort. HTTP and model clients throw such errors of their own, with no cause. */
export function isNamedAsAbort(error: unknown): boolean {
  const { name, constructor: Class } = (error ?? {}) as Error;
  return [name, Class?.name].some((each) => typeof each === "string" && /(Abort(ed)?|Cancell?ed)Error$/.test(each));
}

/** Until its stack is first read, an error keeps the `this` of every frame, and so may keep a whole agent. */
export function releaseStackFrames(error: unknown, depth = 4): void {
  if (typeof error !== "object" || error === null || depth === 0) return;
  try {
    const { stack: _read, cause, errors } = error as AggregateError;
    for (const inner of [cause, ...(Array.isArray(errors) ? errors : [])]) releaseStackFrames(inner, depth - 1);
  } catch {
    // A getter threw.
  }
}
