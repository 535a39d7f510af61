// Checks of what users pass. Each throws an `INVALID_ARGUMENT` error that says what is expected.
import { LyceumError, quote } from "./errors.js";
import { MAX_NAME_BYTES } from "./size-bounds.js";

/** Refuses what can't be an id, a type, a capability or an action's name. */
export function checkName(what: string, name: unknown): asserts name is string {
  if (typeof name === "string" && name !== "" && name.isWellFormed() && Buffer.byteLength(name) <= MAX_NAME_BYTES) {
    return;
  }
  const got = typeof name === "string" ? quote(name) : typeof name;
  throw new LyceumError("INVALID_ARGUMENT", `${what} must be text of 1 to ${MAX_NAME_BYTES} bytes, but got ${got}.`);
}

/** Refuses an option that is given but is not a number in range. */
export function checkNumber(what: string, value: unknown, least: number, most = Number.POSITIVE_INFINITY): void {
  if (value === undefined || (typeof value === "number" && value >= least && value <= most)) return;
  const range = most === Number.POSITIVE_INFINITY ? `of at least ${least}` : `from ${least} to ${most}`;
  const got = typeof value === "number" ? value : typeof value;
  throw new LyceumError("INVALID_ARGUMENT", `${what} must be a number ${range}, but got ${got}.`);
}

/** Refuses an option that is given but is not true or false. */
export function checkFlag(what: string, value: unknown): void {
  if (value === undefined || typeof value === "boolean") return;
  throw new LyceumError("INVALID_ARGUMENT", `${what} must be true or false, but got ${typeof value}.`);
}

/** Refuses options that are misspelt, since ignoring one would quietly drop what the user asked for. */
export function checkKeys(what: string, options: object, known: readonly string[]): void {
  if (Object.prototype.toString.call(options) !== "[object Object]") {
    // The value is not shown: it may be a URL with a password.
    throw new LyceumError("INVALID_ARGUMENT", `${what} takes an object of options. They are: ${known.join(", ")}.`);
  }
  for (const key of Object.keys(options)) {
    if (known.includes(key)) continue;
    throw new LyceumError("INVALID_ARGUMENT", `${what} has no option ${quote(key)}. It takes: ${known.join(", ")}.`);
  }
}
