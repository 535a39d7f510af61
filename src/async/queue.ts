// A queue for hot paths, where `Array.shift` would copy.

/** A first-in, first-out list whose `shift` stays cheap however long it grows. */
export class Queue<T> {
  #items: (T | undefined)[] = [];
  /** The index of the first item. The slots before it are empty, so that they keep nothing alive. */
  #head = 0;

  get length(): number {
    return this.#items.length - this.#head;
  }

  /** The item this far from the front. */
  at(index: number): T | undefined {
    return this.#items[this.#head + index];
  }

  push(item: T): void {
    this.#items.push(item);
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined;
    const item = this.#items[this.#head];
    this.#items[this.#head++] = undefined;
    if (this.#head >= 64 && this.#head * 2 >= this.#items.length) {
      this.#items = this.#items.slice(this.#head);
      this.#head = 0;
    }
    return item;
  }

  /** Empties the queue, and gives what it held. */
  drain(): T[] {
    const items = this.#items.slice(this.#head) as T[];
    this.#items = [];
    this.#head = 0;
    return items;
  }

  /** Puts items at the front. */
  prepend(items: T[]): void {
    this.#items = items.concat(this.drain());
  }
}
