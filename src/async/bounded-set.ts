// A memory of recent things that can't grow without end.

/** A set that forgets its oldest member when it would exceed its capacity. */
export class BoundedSet<T> extends Set<T> {
  constructor(private readonly capacity: number) {
    super();
  }

  override add(member: T): this {
    super.add(member);
    if (this.size > this.capacity) this.delete(this.values().next().value as T);
    return this;
  }
}
