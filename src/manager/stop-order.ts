// The order in which agents stop when their manager or their host closes.
//
// As it stops, an agent may call one that had started before its own launch began, so that one stops later. Launches
// that overlapped in time could not count on each other, and stop together.

/** When a launch began and when its agent had started, as counts of such events. */
interface LaunchTimes {
  began: number;
  started: number;
}

export class StopOrder<Launch> {
  readonly #launches = new Map<Launch, LaunchTimes>();
  #events = 0;

  /** Oldest first. */
  get launches(): Launch[] {
    return [...this.#launches.keys()];
  }

  began(launch: Launch): void {
    this.#launches.set(launch, { began: ++this.#events, started: Number.MAX_SAFE_INTEGER });
  }

  started(launch: Launch): void {
    const times = this.#launches.get(launch);
    if (times) times.started = ++this.#events;
  }

  delete(launch: Launch): void {
    this.#launches.delete(launch);
  }

  /** Calls `stop` for each launch, once it has resolved for all that began after that one had started. */
  async stopAll(stop: (launch: Launch) => unknown): Promise<void> {
    const latestFirst = [...this.#launches]
      .flatMap(([launch, { began, started }]) => [
        { launch, at: began },
        { launch, at: started },
      ])
      .sort((a, b) => b.at - a.at);
    const stops = new Map<Launch, Promise<unknown>>();
    // Going back in time, each launch is met twice. This waits for those whose beginning has been passed.
    let laterLaunches: Promise<unknown> = Promise.resolve();
    for (const { launch } of latestFirst) {
      const stopping = stops.get(launch);
      if (stopping) laterLaunches = laterLaunches.then(() => stopping);
      else
        stops.set(
          launch,
          laterLaunches.then(() => stop(launch)),
        );
    }
    await laterLaunches;
  }
}
