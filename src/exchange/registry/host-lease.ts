// A host's lease: a key in the registry that the server deletes unless it is stored again in time. The monitor thread
// does that. This is the event loop's side, which holds work back when the lease has run out.
import { pause } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { messageOf } from "../../wire/errors.js";
import { LEASE_CONTENT, sharedClock } from "../monitor/messages.js";
import { type MonitorListener, type MonitorRegistration, monitorHost } from "../monitor/monitor-client.js";
import type { ServerSettings } from "../nats/connection.js";
import { peerIn, type Subjects } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { StreamStore } from "../storage/stream-store.js";

/** The lease is renewed this many times in one `limits.hostLease`. */
const RENEWALS = 6;
const CHECK_AGAIN = 250;

export interface LeaseServices {
  readonly transport: Pick<Transport, "limits" | "signal">;
  readonly registry: StreamStore;
  readonly subjects: Subjects;
  readonly peer: string;
}

/** The host that the lease is for. */
export interface LeaseHolder {
  /** Tells other processes whether to judge this host by its lease. */
  publishLeased(leased: boolean): Promise<void>;
  /** Stops each run whose id has been taken. It rejects if the registry could not be read. */
  checkIds(): Promise<void>;
}

/** The registry key of a host's lease. */
export const leaseKey = (peer: string): string => `host.${peerIn(peer)}`;

export class HostLease implements MonitorListener {
  #monitor: MonitorRegistration | undefined;
  /** Shared with the monitor thread. */
  #validUntil: Float64Array | undefined;
  /** Whether others judge this host by its lease. If not, being connected is enough, and nothing can run out. */
  #inForce = false;
  /** Set while a change of `#inForce` is being published. */
  #changing: Promise<unknown> | undefined;
  #checking: Promise<void> | undefined;

  constructor(
    private readonly services: LeaseServices,
    private readonly holder: LeaseHolder,
  ) {}

  get inForce(): boolean {
    return this.#inForce;
  }

  /** Stores the first lease, and leaves the next ones to the monitor. Without a monitor there is no lease. */
  async take(server: ServerSettings): Promise<void> {
    const { transport, registry, subjects, peer } = this.services;
    if (this.#monitor || transport.signal.aborted) return;
    const { hostLease, maxBlock, reconnectGrace } = transport.limits;
    const lease = { subject: `${registry.settings.root}.${leaseKey(peer)}`, duration: this.#duration };
    const host = { server, namespace: subjects.namespace, subject: subjects.peer(peer), lease, maxBlock };
    try {
      const validUntil = new Float64Array(new SharedArrayBuffer(8)).fill(sharedClock() + this.#duration);
      this.#validUntil = validUntil;
      this.#monitor = monitorHost({ ...host, renewEvery: hostLease / RENEWALS, reconnectGrace, validUntil }, this);
      await this.#store();
      this.#inForce = true;
    } catch (error) {
      report.unmonitored(messageOf(error), "debug");
    }
  }

  /**
   * Nothing while work may start. After the lease has run out, other processes may have taken this host's ids. Then it
   * gives a promise, which resolves once the runs that were replaced have been told to stop.
   */
  lapse(): Promise<void> | undefined {
    if (this.#checking || !this.#inForce || sharedClock() < (this.#validUntil?.[0] as number)) return this.#checking;
    this.#checking = this.#check().finally(() => {
      this.#checking = undefined;
    });
    return this.#checking;
  }

  /** While the event loop is blocked, the monitor listens on this subject in its place, until `removeSubject`. */
  addSubject(subject: string): void {
    this.#monitor?.addSubject(subject);
  }

  removeSubject(subject: string): void {
    this.#monitor?.removeSubject(subject);
  }

  probed(): void {
    void this.lapse();
  }

  renewing(problem: string | undefined): void {
    void this.#change(problem);
  }

  close(): void {
    this.#monitor?.close();
  }

  /** A host may fall silent just before a renewal is due, and still gets all of `limits.hostLease`. */
  get #duration(): number {
    return this.services.transport.limits.hostLease * (1 + 1 / RENEWALS);
  }

  async #store(): Promise<void> {
    const { registry, peer } = this.services;
    const position = await registry.put(leaseKey(peer), Buffer.from(LEASE_CONTENT), { ttl: this.#duration });
    if (typeof position === "string") throw new Error("the registry is full");
  }

  /** The lease stays in force until others have been told that it is not. */
  async #change(problem: string | undefined): Promise<void> {
    const leased = problem === undefined;
    if (this.#changing || leased === this.#inForce) return;
    this.#changing = this.holder.publishLeased(leased);
    try {
      await this.#changing;
      this.#inForce = leased;
      if (!leased) report.unmonitored(problem, "warn");
    } catch {
      // The monitor says it again after its next try.
    }
    this.#changing = undefined;
  }

  /** The lease is stored first, so that no id can be taken after it has been checked. */
  async #check(): Promise<void> {
    const { signal } = this.services.transport;
    report.leaseLapsed();
    while (!signal.aborted) {
      const startedAt = sharedClock();
      try {
        // A store that refuses writes must not hold up the work for good.
        await this.#store().catch(() => {});
        const validUntil = this.#validUntil?.fill(startedAt + this.#duration);
        await this.holder.checkIds();
        if (sharedClock() < (validUntil?.[0] as number)) return;
      } catch {
        await pause(CHECK_AGAIN, signal);
      }
    }
    this.#inForce = false;
  }
}
