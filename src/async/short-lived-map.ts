// A map for calls in flight, which lets the garbage collector free them early.

/**
 * A Map for values that come and go quickly. When V8 resizes a Map, the old table keeps its entries and points to the
 * new one. Once one table has reached the old generation, every later one survives the quick collections, and with it
 * each call that it held. Here a table holds only boxes, which are emptied.
 */
export class ShortLivedMap<Key, Value> {
  readonly #boxes = new Map<Key, { value: Value | undefined }>();

  get size(): number {
    return this.#boxes.size;
  }

  get(key: Key): Value | undefined {
    return this.#boxes.get(key)?.value;
  }

  set(key: Key, value: Value): void {
    this.#boxes.set(key, { value });
  }

  delete(key: Key): boolean {
    const box = this.#boxes.get(key);
    if (box) box.value = undefined;
    return this.#boxes.delete(key);
  }

  /** In the order added. Like a Map's, it follows changes that are made meanwhile. */
  *values(): Generator<Value> {
    for (const { value } of this.#boxes.values()) yield value as Value;
  }
}
