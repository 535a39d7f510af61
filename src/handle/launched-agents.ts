// The agents that were launched through one connection and have not ended. A handle can stop these through their
// supervisor, which works even while they are starting or waiting for a restart, and so can't take a call.

/** The supervisor of a launch, as a handle needs it. */
export interface LaunchedAgent {
  readonly id: string;
  stop(terminate: boolean | undefined): Promise<unknown>;
}

export class LaunchedAgents {
  /** No set is empty. One holds several launches while they compete for an id, or while the older one is ending. */
  readonly #byId = new Map<string, Set<LaunchedAgent>>();

  get isEmpty(): boolean {
    return this.#byId.size === 0;
  }

  has(id: string): boolean {
    return this.#byId.has(id);
  }

  /** The launches of this id, oldest first. */
  withId(id: string): LaunchedAgent[] {
    return [...(this.#byId.get(id) ?? [])];
  }

  add(agent: LaunchedAgent): void {
    this.#byId.set(agent.id, (this.#byId.get(agent.id) ?? new Set()).add(agent));
  }

  delete(agent: LaunchedAgent): void {
    const launches = this.#byId.get(agent.id);
    launches?.delete(agent);
    if (launches?.size === 0) this.#byId.delete(agent.id);
  }
}
