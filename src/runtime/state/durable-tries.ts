// Counts how often each durable call has started, so that one that always crashes its agent can be set aside.
import type { StateStore } from "./state-store.js";

/** A durable call is known here by the sequence number of its mailbox message. */
export class DurableTries {
  /** `counts` is the part of the state record that holds the tries. */
  constructor(
    private readonly counts: Map<number, number>,
    private readonly store: Pick<StateStore, "write">,
  ) {}

  of(sequence: number): number {
    return this.counts.get(sequence) ?? 0;
  }

  /** Counts a try. The call may start only once this resolves, or a crash would leave it uncounted. */
  count(sequence: number): Promise<void> {
    this.counts.set(sequence, this.of(sequence) + 1);
    return this.store.write();
  }

  /** Takes back the last try. A named call that came directly has no sequence number and no tries. */
  refund(sequence: number | undefined): void {
    if (sequence !== undefined && this.of(sequence) > 0) this.counts.set(sequence, this.of(sequence) - 1);
    this.store.write().catch(() => {});
  }

  forget(sequence: number): void {
    this.counts.delete(sequence);
  }

  /** Forgets the tries of the messages that have left the mailbox. */
  async forgetGone(isGone: (sequence: number) => Promise<boolean>): Promise<void> {
    await Promise.all([...this.counts.keys()].map(async (each) => (await isGone(each)) && this.forget(each)));
  }
}
