// Which runs are alive. The registry can't tell, since a process that dies leaves its records as they were.

import { AckPolicy, type ConsumerInfo } from "@nats-io/jetstream";
import { hasCode, LyceumError } from "../../wire/errors.js";
import { REPORT_REQUEST } from "../../wire/health/host-report.js";
import { readJsonObject } from "../../wire/json.js";
import { MONITOR_TOKEN } from "../monitor/messages.js";
import type { ServerSettings } from "../nats/connection.js";
import { ApiCode, apiCode, type JetStream, nothingIf, refusal } from "../nats/jetstream.js";
import { peerIn, type Subjects } from "../nats/subjects.js";
import type { Subscription, Transport, TransportWatcher } from "../nats/transport.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { Owner } from "./agent-record.js";
import { DomainGuard } from "./domain-guard.js";
import { HostLease, type LeaseHolder, leaseKey } from "./host-lease.js";

const PING_TIMEOUT = 250;
/** How long the server keeps the consumer of a process that is gone, in nanoseconds. */
const CONSUMER_EXPIRY = 120e9;
/** In a consumer's metadata, this says that its host keeps a lease. */
const LEASED = "lyceum.leased";

/**
 * - `present`: the run's process answers for it.
 * - `busy`: that process is alive, and does not answer.
 * - `absent`: the run is not on the server. It may only be reconnecting.
 * - `expired`: its process looks connected, but has let its lease run out. It is frozen, or its machine is gone.
 */
export type RunPresence = "present" | "busy" | "absent" | "expired";

/**
 * Tells whether a run of an agent is still there, and makes this manager's own runs known.
 *
 * A ping usually tells. But silence can mean a busy process, or a dead one while someone subscribes to `>`.
 * So each host keeps an idle push consumer that delivers to its ping subject: the server reports it as bound only
 * while that exact subject has a subscriber, which no wildcard can fake and no blocked event loop can undo.
 * The server is slow to notice a machine that has vanished, so a host with a monitor thread also keeps a lease.
 */
export class Presence implements TransportWatcher, LeaseHolder {
  readonly lease: HostLease;
  readonly domainGuard: DomainGuard;
  /** The runs that this manager hosts. */
  readonly #runs = new Set<string>();
  /** For each run, the way to make sure that it still owns its id. */
  readonly #ownershipChecks = new Map<string, () => Promise<void>>();
  #announced: Promise<void> | undefined;
  #pings: Subscription | undefined;
  #report: (() => Uint8Array) | undefined;
  /** The questions about a silent host that are under way, by peer. All the runs of one peer share the answer. */
  readonly #checks = new Map<string, Promise<RunPresence>>();

  /** `monitorServer` is how a monitor thread can connect. Without it there is none. */
  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly registry: StreamStore,
    private readonly subjects: Subjects,
    private readonly peer: string,
    private readonly monitorServer?: ServerSettings,
  ) {
    this.lease = new HostLease({ transport, registry, subjects, peer }, this);
    this.domainGuard = new DomainGuard(transport, jetStream, registry.settings);
  }

  /** The server may have deleted the consumer during a long outage. */
  reconnected(): void {
    if (this.#announced) this.publishLeased(this.lease.inForce).catch(() => {});
  }

  /** The consumer went with the old stream. */
  streamReplaced(): void {
    if (this.hasRuns) this.reconnected();
  }

  /** Nothing may keep a host alive whose own connection is closed. */
  failed({ code }: LyceumError): void {
    if (code === "CLOSED") this.lease.close();
  }

  /** Makes this manager's presence known. It must come before any record names it as an owner. */
  announce(): Promise<void> {
    this.#announced ??= this.#announce();
    this.#announced.catch(() => {
      this.#announced = undefined;
    });
    return this.#announced;
  }

  /** The doctor asks on the ping subject, so that it needs no other subscription or permission. */
  answerDoctor(report: () => Uint8Array): void {
    this.#report = report;
  }

  /** Whether this manager hosts any run. */
  get hasRuns(): boolean {
    return this.#runs.size > 0;
  }

  /** From now on, pings are told that this run is here. */
  addRun(run: string): void {
    this.#runs.add(run);
  }

  removeRun(run: string): void {
    this.#runs.delete(run);
  }

  /**
   * Calls `check` whenever another manager may have taken over this run's id, until `offTakeover`. If one has, the
   * check must stop the run and reject with ID_TAKEN.
   */
  onTakeover(run: string, check: () => Promise<void>): void {
    this.#ownershipChecks.set(run, check);
  }

  offTakeover(run: string): void {
    this.#ownershipChecks.delete(run);
  }

  /** Whether this run is alive and on the server now. One that is not may only be reconnecting. */
  async has(owner: Pick<Owner, "peer" | "run">): Promise<boolean> {
    return isThere(await this.of(owner));
  }

  async of({ peer, run }: Pick<Owner, "peer" | "run">): Promise<RunPresence> {
    if (peer === this.peer) return this.#runs.has(run) ? "present" : "absent";
    const answer = await this.transport.request(this.subjects.peer(peer), run, PING_TIMEOUT);
    if (answer === "absent") return answer;
    if (answer !== "silent") return answer.string() === "1" ? "present" : "absent";
    let check = this.#checks.get(peer);
    if (!check) {
      check = this.#judgeSilent(peer).finally(() => this.#checks.delete(peer));
      this.#checks.set(peer, check);
    }
    return check;
  }

  /** Tells a run that its id is taken. It may have come back, and seen its own record, since it was found absent. */
  notifyTakeover({ peer, run }: Owner): void {
    this.transport.publish(this.subjects.peer(peer), run);
  }

  async checkIds(): Promise<void> {
    const outcomes = await Promise.allSettled([...this.#ownershipChecks.values()].map((check) => check()));
    for (const each of outcomes) if (each.status === "rejected" && !hasCode(each.reason, "ID_TAKEN")) throw each.reason;
  }

  /** Makes or updates the consumer. A host with a lease can do without one, if the account allows no more. */
  async publishLeased(leased: boolean): Promise<void> {
    const { name, root } = this.registry.settings;
    const config = {
      durable_name: consumerOf(this.peer),
      deliver_subject: this.subjects.peer(this.peer),
      filter_subject: `${root}.nothing`,
      ack_policy: AckPolicy.None,
      inactive_threshold: CONSUMER_EXPIRY,
      metadata: { [LEASED]: String(leased) },
    };
    await this.registry.create();
    await this.jetStream.run<unknown>(
      ({ manager }) =>
        manager.consumers
          .add(name, config)
          .catch((error) => {
            if (apiCode(error) !== ApiCode.consumerDiffers) throw error;
            return manager.consumers.update(name, config.durable_name, { metadata: config.metadata });
          })
          .catch((error) => {
            // While a cluster changes leaders, a node may not know the new consumer yet. A plain error is tried again.
            throw apiCode(error) === ApiCode.consumerNotFound ? new Error(error.message) : error;
          }),
      (error) => {
        if (error.code !== ApiCode.tooManyConsumers) throw refusal(error);
        if (!leased) throw tooManyConsumers(error);
      },
    );
  }

  close(): void {
    this.#pings?.unsubscribe();
    this.lease.close();
    if (!this.#announced) return;
    this.transport.publish(
      `${this.transport.apiPrefix}.CONSUMER.DELETE.${this.registry.settings.name}.${consumerOf(this.peer)}`,
      "",
    );
  }

  async #announce(): Promise<void> {
    if (this.#pings?.isClosed()) this.#pings = undefined;
    this.#pings ??= this.transport.subscribe(this.subjects.peer(this.peer), (ping) => {
      // A message with no reply subject is the notice of a takeover.
      if (!ping.reply)
        this.#ownershipChecks
          .get(ping.string())?.()
          .catch(() => {});
      else if (this.subjects.allowsReply(ping.reply)) {
        const asked = ping.string();
        const report = asked === REPORT_REQUEST ? this.#report?.() : undefined;
        this.transport.publish(ping.reply, report ?? (this.#runs.has(asked) ? "1" : "0"));
      }
    });
    await this.domainGuard.checkBeforeCreating();
    await this.registry.create();
    this.registry.watchReplacement(this);
    if (this.monitorServer) await this.lease.take(this.monitorServer);
    await this.publishLeased(this.lease.inForce);
    this.transport.checkAccepted(this.#pings);
    this.domainGuard.watch();
  }

  async #judgeSilent(peer: string): Promise<RunPresence> {
    const consumer = await this.#consumer(peer);
    if (consumer && !consumer.push_bound) return "absent";
    if (consumer && consumer.config.metadata?.[LEASED] !== "true") return "busy";
    if (await this.registry.last(leaseKey(peer))) return "busy";
    // The lease may be missing through JetStream's fault, as after an outage. So the monitor has the last word.
    const subject = `${this.subjects.peer(peer)}.${MONITOR_TOKEN}`;
    const answer = await this.transport.request(subject, '{"ask":"alive"}', PING_TIMEOUT).catch(() => "silent");
    if (typeof answer === "object" && readJsonObject(answer.data).alive === true) return "busy";
    return consumer ? "expired" : "absent";
  }

  #consumer(peer: string): Promise<ConsumerInfo | undefined> {
    return this.jetStream.run<ConsumerInfo | undefined>(
      ({ manager }) => manager.consumers.info(this.registry.settings.name, consumerOf(peer)),
      nothingIf(ApiCode.consumerNotFound),
    );
  }
}

/** Whether a run with this presence keeps its id. */
export const isThere = (presence: RunPresence): boolean => presence === "present" || presence === "busy";

function consumerOf(peer: string): string {
  return `peer-${peerIn(peer)}`;
}

function tooManyConsumers(cause: unknown): LyceumError {
  const message =
    "The NATS account has reached its limit of consumers (max_consumers), and a host without a monitor thread needs one. Raise the limit, or run more agents in each process.";
  return new LyceumError("UNAVAILABLE", message, { cause });
}
