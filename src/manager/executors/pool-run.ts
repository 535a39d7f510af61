// The launcher's side of a run on a pool host. A pool host is itself an agent (pool-host.ts), and a launch is a
// streaming call to it. So launches reuse the code for large arguments and for noticing a dead peer.
import { createHash } from "node:crypto";
import { Deferred } from "../../async/deferred.js";
import { LATE, pause, within } from "../../async/timers.js";
import type { Registry } from "../../exchange/registry/registry.js";
import { asControl, type CallAgent } from "../../handle/handle-proxy.js";
import type { Run, RunEnding, StopRequest } from "../../runtime/run.js";
import { withoutHeaders } from "../../telemetry/setup/settings.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { endingOf, type LaunchEvent, type LaunchRequest } from "./launch-request.js";

/** The type of the agent that each `lyceum serve --pool` runs. */
export const HOST_TYPE = "lyceum.Host";

/** The capability by which a pool's hosts are found. */
export function poolCapability(pool: string): string {
  const name = Buffer.byteLength(pool) > 200 ? createHash("sha256").update(pool).digest("hex") : pool;
  return `lyceum.pool:${name}`;
}

/** A host's answer to `offer`: the agent types that it can run, and how many agents it has now. */
export interface Offer {
  types: string[];
  running: number;
  /** The newer launch options that it knows. A host of release 0.1 names none, and would ignore them. */
  options?: string[];
}

type HostOffer = Offer & { host: string };

/** A launch that a host has accepted. */
interface AcceptedLaunch {
  host: string;
  events: AsyncIterable<LaunchEvent>;
}

const HOST_POLL_INTERVAL = 250;
/** A host that is slower than this to make an offer is busy, and is used only if no other answers. */
const OFFER_WAIT = 1000;
/** A stop may take the grace twice: for the actions, and for `onStop`. The host gets this much longer to report it. */
const STOP_MARGIN = 10_000;

export interface PoolRunServices {
  readonly registry: Pick<Registry, "discover" | "onlineOf">;
  readonly call: CallAgent;
}

export class PoolRun implements Run {
  readonly #started = new Deferred();
  readonly started = this.#started.promise;
  readonly #ended = new Deferred<RunEnding>();
  readonly ended = this.#ended.promise;
  readonly #pool: string;
  /** Resolves with the id of the host that accepted the launch, and never if none did. */
  readonly #host = new Deferred<string>();
  /** Cancels every call to a host, and with them the stream of events. */
  readonly #cancelCalls = new AbortController();
  /** Ends the search for a host. */
  readonly #stopping = new AbortController();

  private constructor(
    private readonly services: PoolRunServices,
    pool: string,
    private readonly launch: LaunchRequest,
  ) {
    this.#pool = pool;
  }

  static start(
    services: PoolRunServices,
    { pool, wait = 0 }: { pool: string; wait?: number },
    launch: LaunchRequest,
  ): PoolRun {
    const run = new PoolRun(services, pool, { ...launch, setup: launch.setup && withoutHeaders(launch.setup) });
    run.#launchAndAwaitEnding(wait).then((ending) => {
      run.#started.reject(ending.error ?? new LyceumError("CANCELLED", "The agent stopped before it had started."));
      run.#ended.resolve(ending);
    }, run.#ended.reject);
    return run;
  }

  async stop(request: StopRequest): Promise<void> {
    const { run, shutdownGrace } = this.launch.plan;
    this.#stopping.abort();
    this.#host.promise.then((host) => this.#call(host, "stop", [run, request])).catch(() => {});
    // Leaving the stream stops the agent as well, whenever its host gets to that.
    if ((await within(2 * shutdownGrace + STOP_MARGIN, this.ended)) === LATE) this.#cancelCalls.abort();
    await this.ended;
  }

  async #launchAndAwaitEnding(wait: number): Promise<RunEnding> {
    const { id } = this.launch.plan;
    let reason: RunEnding["reason"] = "error";
    try {
      const { host, events } = await this.#findHost(wait);
      reason = "lost";
      this.#host.resolve(host);
      let ending: RunEnding | undefined;
      for await (const event of events) {
        if ("started" in event) this.#started.resolve();
        else ending = endingOf(id, event.ending);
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
  async #findHost(wait: number): Promise<AcceptedLaunch> {
    const { signal } = this.#stopping;
    for (const end = performance.now() + wait; !signal.aborted; ) {
      const offers = await this.#offers();
      const accepted = await this.#sendToLeastBusy(offers);
      if (accepted) return accepted;
      if (performance.now() >= end) throw this.#noHost(offers);
      await pause(Math.min(HOST_POLL_INTERVAL, end - performance.now()), signal);
    }
    throw new LyceumError(
      "CANCELLED",
      `The agent was stopped while it waited for a host of pool ${quote(this.#pool)}.`,
    );
  }

  /** Sends the launch to the host with the fewest agents, or to the next if that one has gone. */
  async #sendToLeastBusy(offers: HostOffer[]): Promise<AcceptedLaunch | undefined> {
    const { launch } = this;
    const withClass = offers.filter((offer) => this.#suits(offer));
    const load = new Map(
      withClass.map(({ host, running }) => [host, running + (launchesInFlight.get(host) ?? 0) + Math.random()]),
    );
    for (const [host] of [...load].sort(([, a], [, b]) => a - b)) {
      launchesInFlight.set(host, (launchesInFlight.get(host) ?? 0) + 1);
      try {
        return { host, events: (await this.#call(host, "run", [launch])) as AsyncIterable<LaunchEvent> };
      } catch (error) {
        if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED")) throw error;
      } finally {
        if (launchesInFlight.set(host, (launchesInFlight.get(host) ?? 1) - 1).get(host) === 0)
          launchesInFlight.delete(host);
      }
    }
    return undefined;
  }

  #suits({ types, options = [] }: Offer): boolean {
    const { type, plan } = this.launch;
    return types.includes(type) && (plan.capabilities.length === 0 || options.includes("capabilities"));
  }

  #noHost(offers: HostOffer[]): LyceumError {
    const { launch } = this;
    const pool = this.#pool;
    if (!offers.some((offer) => this.#suits(offer)) && offers.some(({ types }) => types.includes(launch.type))) {
      const message = `The hosts of pool ${quote(pool)} run an older Lyceum, which has no launch option "capabilities". Upgrade them, or declare the capabilities in the class.`;
      return new LyceumError("UNAVAILABLE", message);
    }
    if (offers.length === 0 || offers.some((offer) => this.#suits(offer))) {
      const message = `No host of pool ${quote(pool)} is online. Start one with "lyceum serve ./agents.js --pool NAME", or give it longer to come up with executor: { pool, wait: ms }.`;
      return new LyceumError("UNAVAILABLE", message);
    }
    const known = [...new Set(offers.flatMap(({ types }) => types))].join(", ");
    const message = `No host of pool ${quote(pool)} has the class ${launch.type}. They have: ${known}. Export it from the module that they serve.`;
    return new LyceumError("INVALID_ARGUMENT", message);
  }

  async #offers(): Promise<HostOffer[]> {
    const { registry } = this.services;
    const hosts = await registry.onlineOf(await registry.discover({ capabilities: [poolCapability(this.#pool)] }));
    const offers: HostOffer[] = [];
    const asked = hosts.map(async ({ id }) =>
      offers.push({ ...((await this.#call(id, "offer", [])) as Offer), host: id }),
    );
    const all = Promise.allSettled(asked);
    if ((await within(OFFER_WAIT, all)) === LATE && !offers.some((offer) => this.#suits(offer))) await all;
    return [...offers];
  }

  #call(host: string, action: string, args: unknown[]): Promise<unknown> {
    return this.services.call(host, HOST_TYPE, action, args, asControl({ signal: this.#cancelCalls.signal }));
  }
}

/** How many launches this process is sending to each host now. The host's offer does not count those yet. */
const launchesInFlight = new Map<string, number>();
