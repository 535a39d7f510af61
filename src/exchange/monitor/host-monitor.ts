// In the monitor thread: keeps one host alive for the rest of the namespace, through a connection of its own.
import { writeSync } from "node:fs";
import type { NatsConnection } from "@nats-io/transport-node";
import { backoffDelay } from "../../async/backoff.js";
import type { LoopObserver, LoopWatch } from "./loop-watch.js";
import { type MonitoredHost, type Stall, sharedClock } from "./messages.js";
import type { MonitorConnection } from "./monitor-connection.js";
import { answerRequest } from "./requests.js";
import { StandIn } from "./stand-in.js";

/** A host that ends before this, and never blocks, costs no second connection. It stores its first lease itself. */
const CONNECT_AFTER = 1000;
/** The wait after a renewal that got no answer, and after a connection that could not be made. */
const RENEW_AGAIN = 250;
const CONNECT_AGAIN = { first: 1000, max: 60_000 };

type State =
  | { is: "unconnected"; connectAt: number }
  | { is: "connecting" }
  | { is: "connected"; connection: MonitorConnection; renewAt: number }
  | { is: "closed" };

export class HostMonitor implements LoopObserver {
  readonly #standIn = new StandIn();
  #state: State = { is: "unconnected", connectAt: 0 };
  #failedConnects = 0;
  #stall: Stall | undefined;
  /** When the loop was last seen in a stall. */
  #stalledAt = Number.NEGATIVE_INFINITY;

  /** `renewing` is told after each try whether the lease can be kept, or what the problem is. */
  constructor(
    private readonly host: MonitoredHost,
    private readonly loop: LoopWatch,
    private readonly renewing: (problem: string | undefined) => void,
  ) {}

  start(): void {
    const { subject, renewEvery } = this.host;
    this.#state = { is: "unconnected", connectAt: sharedClock() + Math.min(CONNECT_AFTER, renewEvery) };
    this.#standIn.add(subject);
    this.#standIn.add(`${subject}.*.>`);
    this.loop.observe(this);
  }

  addSubject(subject: string): void {
    this.#standIn.add(subject);
  }

  removeSubject(subject: string): void {
    this.#standIn.remove(subject);
  }

  tick(stall: Stall | undefined): void {
    const now = sharedClock();
    const wasAlive = this.#isAlive;
    this.#stall = stall && { ...stall };
    if (stall) this.#stalledAt = now;
    if (stall && wasAlive && !this.#isAlive) this.#giveUp(stall);

    const state = this.#state;
    if (state.is === "unconnected" && (now >= state.connectAt || (stall && this.#failedConnects === 0))) {
      void this.#connect();
    } else if (state.is === "connected") {
      if (state.connection.nats.isClosed()) this.#connectFailed("its connection was closed");
      else if (this.#isAlive && now >= state.renewAt) void this.#renew(state);
    }
    this.#standIn.use(this.#standInConnection(now));
  }

  close(): void {
    if (this.#state.is === "connected") void this.#state.connection.nats.close();
    this.#state = { is: "closed" };
    this.loop.unobserve(this);
  }

  get #isAlive(): boolean {
    return (this.#stall?.ms ?? 0) < this.host.maxBlock;
  }

  /** After a stall the host may first have to reconnect, so the stand-in stays for that long. */
  #standInConnection(now: number): NatsConnection | undefined {
    const needed = this.#isAlive && now - this.#stalledAt <= this.host.reconnectGrace;
    return needed && this.#state.is === "connected" ? this.#state.connection.nats : undefined;
  }

  /** The blocked loop can't log this, and may never run again. So it goes straight to the standard error. */
  #giveUp({ ms, stack }: Stall): void {
    this.host.validUntil[0] = 0;
    const text = `The event loop has been blocked for ${ms} ms, which is past limits.maxBlock. Its agents may now lose their ids.`;
    try {
      writeSync(2, `lyceum: ${text}\n${stack && `${stack}\n`}`);
    } catch {}
  }

  async #connect(): Promise<void> {
    this.#state = { is: "connecting" };
    const answer = (request: string) =>
      answerRequest(request, { stalls: this.loop.stalls, blocked: this.#stall, alive: this.#isAlive });
    try {
      const { MonitorConnection } = await import("./monitor-connection.js");
      if (this.#isClosed()) return;
      const connection = await MonitorConnection.open(this.host, answer);
      if (this.#isClosed()) return await connection.nats.close();
      this.#failedConnects = 0;
      this.#state = { is: "connected", connection, renewAt: 0 };
    } catch (error) {
      if (!this.#isClosed()) this.#connectFailed((error as Error).message);
    }
  }

  #isClosed(): boolean {
    return this.#state.is === "closed";
  }

  #connectFailed(problem: string): void {
    const delay = backoffDelay(CONNECT_AGAIN, this.#failedConnects++);
    this.#state = { is: "unconnected", connectAt: sharedClock() + delay };
    this.renewing(problem);
  }

  async #renew(state: State & { is: "connected" }): Promise<void> {
    const { validUntil, lease, renewEvery } = this.host;
    const sentAt = sharedClock();
    state.renewAt = Number.POSITIVE_INFINITY;
    const outcome = await state.connection.renew();
    state.renewAt = sentAt + (outcome === "unanswered" ? RENEW_AGAIN : renewEvery);
    if (outcome === "unanswered") return;
    // A lease that ran out in between stays invalid, until the host has checked its ids and says otherwise.
    if (outcome === "stored" && sharedClock() < (validUntil[0] as number)) validUntil[0] = sentAt + lease.duration;
    this.renewing(outcome === "stored" ? undefined : outcome.refused);
  }
}
