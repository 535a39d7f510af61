import { LyceumError, quote } from "./errors.js";

/** The bounds that `connect` can change. Times are in milliseconds. */
export interface Limits {
  /** The encoded size of one call's arguments, one result, one stream item or one state. */
  maxValueBytes: number;
  /** The calls that one manager may have unanswered at one agent. */
  maxPending: number;
  /** The messages in one mailbox. It belongs to the namespace: giving it changes it for everyone. */
  maxMailbox: number;
  /** How long the other side of a call may be off the server before it counts as lost. */
  reconnectGrace: number;
  /** How long calls wait for a server that is away, before they fail with `UNAVAILABLE`. */
  outageGrace: number;
  /** How often a durable call may start without finishing before it is set aside. */
  durableTries: number;
  /** How long the answer to a named call is kept for repeats. */
  receiptRetention: number;
  /** How long task updates are kept. It belongs to the namespace: giving it changes it for everyone. */
  taskRetention: number;
  /** How long the record and state of a terminated agent are kept. */
  terminatedRetention: number;
  /** How long the record of an offline agent with no mail and no state is kept. */
  offlineRetention: number;
}

const DAY = 86_400_000;

export const DEFAULT_LIMITS: Limits = {
  maxValueBytes: 256 * 1024 * 1024,
  maxPending: 200_000,
  maxMailbox: 100_000,
  reconnectGrace: 4000,
  outageGrace: 60_000,
  durableTries: 5,
  receiptRetention: DAY,
  taskRetention: 7 * DAY,
  terminatedRetention: DAY,
  offlineRetention: 30 * DAY,
};

/** Room for the encoding around a value, so that a buffer of exactly `maxValueBytes` travels. */
export const ENCODING_SLACK = 1024;
export const MAX_DEPTH = 500;
export const MAX_NAME_BYTES = 256;
export const MAX_HEADER_BYTES = 16 * 1024;
export const MAX_CHAIN = 64;
/** The longest delay that Node's timers take. */
export const MAX_DELAY = 2 ** 31 - 1;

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

/** Refuses options that are misspelt, since ignoring one would quietly drop a promise. */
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

/** The defaults with the user's changes, checked. */
export function resolveLimits(changes: Partial<Limits> = {}): Limits {
  checkKeys("limits", changes, Object.keys(DEFAULT_LIMITS));
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    checkNumber(`limits.${name}`, value, 1, name.endsWith("Retention") ? 36_500 * DAY : MAX_DELAY);
  }
  return { ...DEFAULT_LIMITS, ...Object.fromEntries(given) };
}
