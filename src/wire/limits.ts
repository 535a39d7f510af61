// The limits that users can set in `connect`, with their defaults.
import { MAX_DELAY } from "../async/timers.js";
import { checkKeys, checkNumber } from "./option-checks.js";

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
  /** How long a host may be frozen or cut off before its agents count as lost, and their ids can be taken. */
  hostLease?: number;
  /** How long a host's event loop may be blocked before its lease is no longer renewed. */
  maxBlock?: number;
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

export const DEFAULT_LIMITS: Required<Limits> = {
  maxValueBytes: 256 * 1024 * 1024,
  maxPending: 200_000,
  maxMailbox: 100_000,
  reconnectGrace: 4000,
  outageGrace: 60_000,
  hostLease: 30_000,
  maxBlock: 300_000,
  durableTries: 5,
  receiptRetention: DAY,
  taskRetention: 7 * DAY,
  terminatedRetention: DAY,
  offlineRetention: 30 * DAY,
};

/** The defaults with the user's changes, checked. */
export function resolveLimits(changes: Partial<Limits> = {}): Required<Limits> {
  checkKeys("limits", changes, Object.keys(DEFAULT_LIMITS));
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    checkNumber(`limits.${name}`, value, 1, name.endsWith("Retention") ? 36_500 * DAY : MAX_DELAY);
  }
  return { ...DEFAULT_LIMITS, ...Object.fromEntries(given) };
}
