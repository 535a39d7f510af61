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

/** Whether this is a framework failure with one of these codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is LyceumError {
  return error instanceof LyceumError && codes.includes(error.code);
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
