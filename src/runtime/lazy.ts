// Makes a part of a run at its first use. Most agents use only some parts, and so stay small.

/** A value that is made when it is first needed. */
export class Lazy<T> {
  #value: T | undefined;

  constructor(private readonly make: () => T) {}

  get(): T {
    this.#value ??= this.make();
    return this.#value;
  }

  /** The value, if something has needed it. */
  get ifMade(): T | undefined {
    return this.#value;
  }
}
