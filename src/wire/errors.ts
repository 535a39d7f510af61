// The error classes that users see, and functions for writing their messages.

/** Why the framework failed an operation. */
export type ErrorCode =
  | "UNKNOWN_AGENT"
  | "AGENT_OFFLINE"
  | "AGENT_TERMINATED"
  | "AGENT_LOST"
  | "ID_TAKEN"
  | "UNKNOWN_ACTION"
  | "INVALID_ARGUMENT"
  | "UNSERIALIZABLE"
  | "TOO_LARGE"
  | "TIMEOUT"
  | "CANCELLED"
  | "OVERLOADED"
  | "CALL_CYCLE"
  | "UNAVAILABLE"
  | "CLOSED"
  | "PROTOCOL";

/** A failure of the framework itself, as opposed to something that an action threw. */
export class LyceumError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}
LyceumError.prototype.name = "LyceumError";

/** What an action threw, with the original's `name`, `message`, own fields, `cause` and stack. */
export class RemoteError extends Error {
  [field: string]: unknown;
}
RemoteError.prototype.name = "RemoteError";

// A process may hold two copies of the package, and `instanceof` must know the errors of both.
for (const Class of [LyceumError, RemoteError]) {
  const mark = Symbol.for(`lyceum.${Class.prototype.name}`);
  Object.defineProperty(Class.prototype, mark, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A subclass inherits this function, and must know only its own instances.
      if (this !== Class) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === "object" && value !== null && mark in value;
    },
  });
}

/** Whether this is a framework failure with one of these codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is LyceumError {
  return error instanceof LyceumError && codes.includes(error.code);
}

/** The code of a cancel frame. `LEFT` says that the reader of a stream left it by choice, as with `break`. */
export type CancelCode = ErrorCode | "LEFT";

const readersLeft = new WeakSet<object>();

/** The error with which an agent stops a call at a cancel frame. */
export function cancellation(code: CancelCode, message: string): LyceumError {
  const error = new LyceumError(code === "LEFT" ? "CANCELLED" : code, message);
  if (code === "LEFT") readersLeft.add(error);
  return error;
}

/** Whether an error only says that a stream's reader left. It stops the action and the calls in it, but nothing failed. */
export function isReaderLeft(error: unknown): boolean {
  return hasCode(error, "CANCELLED") && (readersLeft.has(error) || readersLeft.has(error.cause as object));
}

/** Whether an error has a `name` other than one of JavaScript's own, which a subclass inherits unless it sets one. */
export function hasOwnName(error: Error): boolean {
  return !/^(Aggregate|Eval|Range|Reference|Syntax|Type|URI)?Error$/.test(String(error.name));
}

/** For a `RemoteError` whose `name` does not tell the original's class, that class. */
export const remoteClasses = new WeakMap<Error, string>();

/** The name of an error's class. For one that has travelled, it is the original's. */
export function classNameOf(error: Error): string {
  const name: unknown = error instanceof RemoteError ? remoteClasses.get(error) : error.constructor?.name;
  return typeof name === "string" && name !== "" && name !== "Error" ? name : String(error.name);
}

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  try {
    return String(typeof error === "object" && error !== null && "message" in error ? error.message : error);
  } catch {
    return "an error that cannot be printed";
  }
}

/** Users' text inside a message: quoted, cut short, with control characters escaped. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 300 ? `${text.slice(0, 300)}…` : text).replace(
    /[\u007f-\u009f]/g,
    (character) => `\\u00${character.charCodeAt(0).toString(16)}`,
  );
}
