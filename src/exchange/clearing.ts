import type { Placed, Store } from "./store.js";

/** One purge costs the server about as much as six deletes. */
const WORTH_A_PURGE = 8;

/**
 * Deletes the letters of answered durable calls, many with one purge where it can. A purge takes everything before a
 * sequence number, so it must know of every letter there that has to stay.
 */
export class Clearing {
  /** Each letter up to the reader's place that has to stay, oldest first. */
  readonly #remaining = new Set<number>();
  #batch: { letters: Map<number, Placed>; cleared: Promise<void> } | undefined;

  constructor(
    private readonly store: Store,
    private readonly key: string,
  ) {}

  /** The reader has moved past this letter. It must tell of each one, in order. */
  passed(sequence: number): void {
    this.#remaining.add(sequence);
  }

  /** Deletes one letter by itself, as `Store.remove` does. */
  async remove(letter: Placed, confirm?: () => Promise<void>): Promise<boolean> {
    const removed = await this.store.remove(letter, confirm);
    this.#remaining.delete(letter.sequence);
    return removed;
  }

  /** Deletes a letter together with the others that are finished in the same moment. */
  clear(letter: Placed): Promise<void> {
    if (!this.#batch) {
      const letters = new Map<number, Placed>();
      this.#batch = { letters, cleared: Promise.resolve().then(() => this.#clearAll(letters)) };
    }
    this.#batch.letters.set(letter.sequence, letter);
    return this.#batch.cleared;
  }

  async #clearAll(letters: Map<number, Placed>): Promise<void> {
    this.#batch = undefined;
    const oldest: number[] = [];
    for (const sequence of this.#remaining) {
      const letter = letters.get(sequence);
      if (!letter || letter.parts) break;
      oldest.push(sequence);
    }
    const purged = oldest.length >= WORTH_A_PURGE ? oldest : [];
    // None of them has to stay, so the next purge need not wait until they are gone.
    for (const { sequence, parts } of letters.values()) if (!parts) this.#remaining.delete(sequence);
    for (const sequence of purged) letters.delete(sequence);
    const last = purged.at(-1);
    await Promise.all([
      last !== undefined && this.store.purge(this.key, last + 1),
      ...[...letters.values()].map((letter) => this.remove(letter)),
    ]);
  }
}
