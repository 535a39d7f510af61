// Knows which progress and artifact updates of a durable task are in its history, so that a replay repeats none.
//
// Updates have no names, so they are counted: for each step that has not finished, and for the code outside steps.

/** The key under which updates that are made outside any step are counted. */
export const OUTSIDE_STEPS = "";

export class PublishedUpdates {
  /** How many the history has, by step. It is replaced and never changed, since unwritten pages hold it. */
  #published: Record<string, number>;
  /** How many each step has made in this attempt. */
  readonly #made = new Map<string, number>();

  constructor(published: Record<string, number> = {}) {
    this.#published = published;
  }

  get counts(): Record<string, number> {
    return this.#published;
  }

  /** Counts an update, and calls `publish` if it is new. If that throws, the update does not count. */
  add(step: string, publish: () => void): void {
    const count = (this.#made.get(step) ?? 0) + 1;
    const before = this.#published;
    try {
      if (count > (before[step] ?? 0)) {
        this.#published = { ...before, [step]: count };
        publish();
      }
    } catch (error) {
      this.#published = before;
      throw error;
    }
    this.#made.set(step, count);
  }

  /** The step's code starts, and will make its updates from the first again. */
  restart(step: string): void {
    this.#made.delete(step);
  }

  /** The step is recorded, so its code never runs again. */
  forget(step: string): void {
    this.#made.delete(step);
    const { [step]: _forgotten, ...others } = this.#published;
    this.#published = others;
  }
}
