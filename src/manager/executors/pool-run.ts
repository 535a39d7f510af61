import { createHash } from "node:crypto";
import { Deferred } from "../../async/deferred.js";
import { LATE, pause, within } from "../../async/timers.js";
import type { Caller } from "../../handle/caller.js";
import { asControl } from "../../handle/handle-proxy.js";
import type { Run, RunEnding, StopRequest } from "../../runtime/run.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { endingOf, type LaunchEvent, type LaunchRequest } from "./launch-request.js";

/** The type of the agent that each `lyceum serve --pool` runs. It takes orders as ordinary calls. */
export const HOST_TYPE = "lyceum.Host";

/** The capability by which a pool's hosts are found. */
export function poolCapability(pool: string): string {
  const name = Buffer.byteLength(pool) > 200 ? createHash("sha256").update(pool).digest("hex") : pool;
  return `lyceum.pool:${name}`;
}

/** What a host says of itself. */
export interface Offer {
  types: string[];
  running: number;
}

type HostOffer = Offer & { host: string };

/** An order that a host has taken. */
interface Placed {
  host: string;
  news: AsyncIterable<LaunchEvent>;
}

const LOOK_EVERY = 250;
/** A host that is slower than this to make an offer is busy, and is used only if no other answers. */
const OFFER_WAIT = 1000;
const PATIENCE = 10_000;

/** A run on a host of a pool. Its news is a stream, so each side notices when the other is gone. */
export class PoolRun implements Run {
  readonly #started = new Deferred();
  readonly started = this.#started.promise;
  readonly ended: Promise<RunEnding>;
  readonly #pool: string;
  readonly #host = new Deferred<string>();
  readonly #leave = new AbortController();
  readonly #stopping = new AbortController();

  constructor(
    private readonly caller: Caller,
    { pool, wait = 0 }: { pool: string; wait?: number },
    private readonly order: LaunchRequest,
  ) {
    this.#pool = pool;
    this.ended = this.#follow(wait).then((ending) => {
      this.#started.reject(ending.error ?? new LyceumError("CANCELLED", "The agent stopped before it had started."));
      return ending;
    });
  }

  async stop(request: StopRequest): Promise<void> {
    const { run, shutdownGrace } = this.order.plan;
    this.#stopping.abort();
    this.#host.promise.then((host) => this.#call(host, "stop", [run, request])).catch(() => {});
    // Leaving the stream stops the agent as well, whenever its host gets to that.
    if ((await within(2 * shutdownGrace + PATIENCE, this.ended)) === LATE) this.#leave.abort();
    await this.ended;
  }

  async #follow(wait: number): Promise<RunEnding> {
    const { id } = this.order.plan;
    let reason: RunEnding["reason"] = "error";
    try {
      const { host, news } = await this.#placeWithin(wait);
      reason = "lost";
      this.#host.resolve(host);
      let ending: RunEnding | undefined;
      for await (const each of news) {
        if ("started" in each) this.#started.resolve();
        else ending = endingOf(id, each.ending);
      }
      if (ending) return ending;
      throw new LyceumError("PROTOCOL", `The host ${quote(host)} did not say how the agent ended.`);
    } catch (cause) {
      const message = `The host of agent ${quote(id)} in pool ${quote(this.#pool)} is gone.`;
      const error = reason === "lost" ? new LyceumError("AGENT_LOST", message, { cause }) : cause;
      return { id, reason, error, faults: [], terminated: false };
    }
  }

  /** Looks for a host until the time is up. */
  async #placeWithin(wait: number): Promise<Placed> {
    const { signal } = this.#stopping;
    for (const end = performance.now() + wait; !signal.aborted; ) {
      const offers = await this.#offers();
      const placed = await this.#place(offers);
      if (placed) return placed;
      if (performance.now() >= end) throw this.#noHost(offers);
      await pause(Math.min(LOOK_EVERY, end - performance.now()), signal);
    }
    throw new LyceumError(
      "CANCELLED",
      `The agent was stopped while it waited for a host of pool ${quote(this.#pool)}.`,
    );
  }

  /** Gives the order to the host with the fewest agents. */
  async #place(offers: HostOffer[]): Promise<Placed | undefined> {
    const { order } = this;
    const able = offers.filter(({ types }) => types.includes(order.type));
    const load = new Map(able.map(({ host, running }) => [host, running + (placing.get(host) ?? 0) + Math.random()]));
    for (const [host] of [...load].sort(([, a], [, b]) => a - b)) {
      placing.set(host, (placing.get(host) ?? 0) + 1);
      try {
        return { host, news: (await this.#call(host, "run", [order])) as AsyncIterable<LaunchEvent> };
      } catch (error) {
        if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED")) throw error;
      } finally {
        if (placing.set(host, (placing.get(host) ?? 1) - 1).get(host) === 0) placing.delete(host);
      }
    }
    return undefined;
  }

  #noHost(offers: HostOffer[]): LyceumError {
    const { order } = this;
    const pool = this.#pool;
    if (offers.length === 0 || offers.some(({ types }) => types.includes(order.type))) {
      const message = `No host of pool ${quote(pool)} is online. Start one with "lyceum serve ./agents.js --pool NAME", or give it longer to come up with executor: { pool, wait: ms }.`;
      return new LyceumError("UNAVAILABLE", message);
    }
    const known = [...new Set(offers.flatMap(({ types }) => types))].join(", ");
    const message = `No host of pool ${quote(pool)} has the class ${order.type}. They have: ${known}. Export it from the module that they serve.`;
    return new LyceumError("INVALID_ARGUMENT", message);
  }

  async #offers(): Promise<HostOffer[]> {
    const { registry } = this.caller.exchange;
    const hosts = await registry.onlineOf(await registry.discover({ capabilities: [poolCapability(this.#pool)] }));
    const offers: HostOffer[] = [];
    const asked = hosts.map(async ({ id }) =>
      offers.push({ ...((await this.#call(id, "offer", [])) as Offer), host: id }),
    );
    const all = Promise.allSettled(asked);
    if ((await within(OFFER_WAIT, all)) === LATE && !offers.some(({ types }) => types.includes(this.order.type)))
      await all;
    return [...offers];
  }

  #call(host: string, action: string, args: unknown[]): Promise<unknown> {
    return this.caller.call(host, HOST_TYPE, action, args, asControl({ signal: this.#leave.signal }));
  }
}

/** Orders on their way to each host, which its offer does not count yet. */
const placing = new Map<string, number>();
