// What a caller knows about the mailbox message that holds one of its calls.
import { readMailboxMessage } from "../../wire/mailbox-message.js";
import { peerIn } from "../nats/subjects.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { StoredPosition, StreamStore } from "../storage/stream-store.js";

/**
 * The message of one of our calls, if it is still in the mailbox. Its sequence number alone does not tell: a store that
 * has gone back in time gives that number to somebody else's message. `address` is any of this manager's addresses.
 */
export async function findSent(
  mail: Pick<StreamStore, "at">,
  { sequence, parts }: StoredPosition,
  address: string,
  call: number,
): Promise<StoredMessage | undefined> {
  const entry = await mail.at(sequence);
  if (!entry || entry.parts?.key !== parts?.key) return undefined;
  if (parts) return entry;
  try {
    const message = readMailboxMessage(entry.data);
    return message.call === call && peerIn(message.from) === peerIn(address) ? entry : undefined;
  } catch {
    return undefined;
  }
}

type State =
  /** In the mailbox, as far as is known. */
  | { is: "stored" }
  /** No longer in the mailbox, although no agent has said that it took it. That notice may still be on its way. */
  | { is: "missing"; since: number }
  /** A run took it and then ended. It may or may not have deleted the message first. */
  | { is: "orphaned" };

const STORED: State = { is: "stored" };

/** One stored message. Times are those of `performance.now()`. */
export class SentMessage {
  #state = STORED;

  constructor(
    readonly position: StoredPosition,
    /** The name of the mailbox. An id that is used again after termination has another. */
    readonly mailbox: string,
    readonly storedAt: number,
  ) {}

  get state(): State["is"] {
    return this.#state.is;
  }

  /** The same message after the end of the run that took it. It is a copy, so a check under way can't change it. */
  orphaned(): SentMessage {
    const copy = new SentMessage(this.position, this.mailbox, this.storedAt);
    copy.#state = { is: "orphaned" };
    return copy;
  }

  markStored(): void {
    this.#state = STORED;
  }

  /** Starts the wait for an agent's notice that it took the message, or starts it again. */
  markMissing(): void {
    this.#state = { is: "missing", since: performance.now() };
  }

  /** For a message that is not in the mailbox: whether an answer can no longer be expected. */
  isLost(grace: number): boolean {
    const state = this.#state;
    return state.is === "orphaned" || (state.is === "missing" && performance.now() - state.since >= grace);
  }
}
