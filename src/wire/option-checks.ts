// Checks of what users pass. Each throws an `INVALID_ARGUMENT` error that says what is expected.
import { LyceumError, quote } from "./errors.js";
import { MAX_NAME_BYTES } from "./size-bounds.js";

/** The error for something that a user has passed. */
export function invalid(message: string, cause?: unknown): LyceumError {
  return new LyceumError("INVALID_ARGUMENT", message, cause ? { cause } : undefined);
}

/** Whether this can be an id, a type, a capability or an action's name. */
export function isName(value: unknown): value is string {
  return (
    typeof value === "string" && value !== "" && value.isWellFormed() && Buffer.byteLength(value) <= MAX_NAME_BYTES
  );
}

/** Refuses what is no name. */
export function checkName(what: string, name: unknown): asserts name is string {
  if (isName(name)) return;
  const got = typeof name === "string" ? quote(name) : typeof name;
  throw invalid(`${what} must be text of 1 to ${MAX_NAME_BYTES} bytes, but got ${got}.`);
}

/** Refuses an option that is given but is not a number in range. */
export function checkNumber(what: string, value: unknown, least: number, most = Number.POSITIVE_INFINITY): void {
  if (value === undefined || (typeof value === "number" && value >= least && value <= most)) return;
  const range = most === Number.POSITIVE_INFINITY ? `of at least ${least}` : `from ${least} to ${most}`;
  const got = typeof value === "number" ? value : typeof value;
  throw invalid(`${what} must be a number ${range}, but got ${got}.`);
}

/** Refuses an option that is given but is not true or false. */
export function checkFlag(what: string, value: unknown): void {
  if (value === undefined || typeof value === "boolean") return;
  throw invalid(`${what} must be true or false, but got ${typeof value}.`);
}

/** Refuses an option `signal` that is given but is no `AbortSignal`. */
export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal === undefined || typeof signal?.addEventListener === "function") return;
  throw invalid("signal must be an AbortSignal. Pass controller.signal.");
}

/** Refuses options that are misspelt, since ignoring one would quietly drop what the user asked for. */
export function checkKeys(what: string, options: object, known: readonly string[]): void {
  if (Object.prototype.toString.call(options) !== "[object Object]") {
    // The value is not shown: it may be a URL with a password.
    throw invalid(`${what} takes an object of options. They are: ${known.join(", ")}.`);
  }
  for (const key of Object.keys(options)) {
    if (known.includes(key)) continue;
    throw invalid(`${what} has no option ${quote(key)}. It takes: ${known.join(", ")}.`);
  }
}
