// Notices when new mail has sequence numbers that a run has already read past.
//
// That happens when the store goes back in time, by a restore or a power cut. A run has read all of its mail up to some
// number, so it knows the latest time stamp among those messages. One within those numbers and with a later stamp can
// only be new. Both stamps are the server's, so no clock of ours is involved.
import type { StoredMessage } from "../storage/stored-message.js";
import type { StreamStore } from "../storage/stream-store.js";

type Stamp = Pick<StoredMessage, "sequence" | "time">;

export class RewindDetector {
  /** The highest number and the latest time among the messages read. */
  #sequence = 0;
  #time = 0;
  /** How often there has been reason to suspect a rewind, and how many of those times have been looked into. */
  #suspicions = 0;
  #checked = 0;

  constructor(
    private readonly store: Pick<StreamStore, "firstAfter">,
    private readonly key: string,
  ) {}

  /** While this holds, no mail may be read: a later message would hide the one that gives the rewind away. */
  get isSuspected(): boolean {
    return this.#suspicions > this.#checked;
  }

  noteRead({ sequence, time }: Stamp): void {
    this.#sequence = Math.max(this.#sequence, sequence);
    this.#time = Math.max(this.#time, time);
  }

  /** Takes the server's notice of a stored message. Anyone can send one, so it is only a reason to look. */
  noteAnnounced(message: Stamp): void {
    if (this.#isReuse(message)) this.suspect();
  }

  suspect(): void {
    if (this.#sequence > 0) this.#suspicions++;
  }

  /** Asks the leader. If numbers are being used again, it gives the one after which reading must go on. */
  async check(): Promise<number | undefined> {
    const suspicions = this.#suspicions;
    const first = await this.store.firstAfter(this.key, this.#time);
    this.#checked = suspicions;
    if (!first || !this.#isReuse(first)) return undefined;
    this.#sequence = first.sequence - 1;
    return this.#sequence;
  }

  #isReuse({ sequence, time }: Stamp): boolean {
    return sequence <= this.#sequence && time > this.#time;
  }
}
