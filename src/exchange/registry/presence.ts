// Which runs are alive. The registry can't tell, since a process that dies leaves its records as they were.
import { AckPolicy } from "@nats-io/jetstream";
import { ApiCode, type JetStream, refusal } from "../nats/jetstream.js";
import type { Subjects } from "../nats/subjects.js";
import type { Subscription, Transport, TransportWatcher } from "../nats/transport.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { Owner } from "./agent-record.js";

const PING_TIMEOUT = 250;
/** How long the server keeps the consumer of a process that is gone, in nanoseconds. */
const CONSUMER_EXPIRY = 120e9;

/**
 * Tells whether a run of an agent is still there, with no traffic while nobody asks.
 *
 * A ping usually tells. But silence can mean a busy process, or a dead one while someone subscribes to `>`.
 * So each host keeps an idle push consumer that delivers to its ping subject: the server reports it as bound only
 * while that exact subject has a subscriber, which no wildcard can fake and no blocked event loop can undo.
 */
export class Presence implements TransportWatcher {
  /** The runs that this manager hosts. */
  readonly #runs = new Set<string>();
  /** What to call, for each run, when another manager says that it has taken over the run's id. */
  readonly #takeoverHandlers = new Map<string, () => void>();
  #announced: Promise<void> | undefined;
  #pings: Subscription | undefined;
  /** The questions about a consumer that are under way, by peer. All the runs of one peer share the answer. */
  readonly #checks = new Map<string, Promise<boolean>>();

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly registry: StreamStore,
    private readonly subjects: Subjects,
    private readonly peer: string,
  ) {}

  /** The server may have deleted the consumer during a long outage. */
  reconnected(): void {
    if (this.#announced) this.#addConsumer().catch(() => {});
  }

  /** Makes this manager's presence known. It must come before any record names it as an owner. */
  announce(): Promise<void> {
    this.#pings ??= this.transport.subscribe(this.subjects.peer(this.peer), (ping) => {
      // A message with no reply subject is the notice of a takeover.
      if (!ping.reply) return this.#takeoverHandlers.get(ping.string())?.();
      if (!this.subjects.allowsReply(ping.reply)) return;
      this.transport.publish(ping.reply, this.#runs.has(ping.string()) ? "1" : "0");
    });
    this.#announced ??= this.#addConsumer();
    this.#announced.catch(() => {
      this.#announced = undefined;
    });
    return this.#announced;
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

  /** Calls `handler` whenever another manager says that it has taken over this run's id, until `offTakeover`. */
  onTakeover(run: string, handler: () => void): void {
    this.#takeoverHandlers.set(run, handler);
  }

  offTakeover(run: string): void {
    this.#takeoverHandlers.delete(run);
  }

  /** Whether this run is on the server now. One that is not may only be reconnecting. */
  async has(owner: Pick<Owner, "peer" | "run">): Promise<boolean> {
    return (await this.of(owner)) !== "absent";
  }

  /** A busy run is on the server, but its process does not answer. */
  async of({ peer, run }: Pick<Owner, "peer" | "run">): Promise<"present" | "busy" | "absent"> {
    if (peer === this.peer) return this.#runs.has(run) ? "present" : "absent";
    const answer = await this.transport.request(this.subjects.peer(peer), run, PING_TIMEOUT);
    if (answer === "absent") return answer;
    if (answer !== "silent") return answer.string() === "1" ? "present" : "absent";
    let check = this.#checks.get(peer);
    if (!check) {
      check = this.#isBound(peer).finally(() => this.#checks.delete(peer));
      this.#checks.set(peer, check);
    }
    return (await check) ? "busy" : "absent";
  }

  /** Tells a run that its id is taken. It may have come back, and seen its own record, since it was found absent. */
  notifyTakeover({ peer, run }: Owner): void {
    this.transport.publish(this.subjects.peer(peer), run);
  }

  close(): void {
    this.#pings?.unsubscribe();
    if (!this.#announced) return;
    this.transport.publish(`$JS.API.CONSUMER.DELETE.${this.registry.settings.name}.${consumerOf(this.peer)}`, "");
  }

  #isBound(peer: string): Promise<boolean> {
    return this.jetStream.run(
      async ({ manager }) =>
        (await manager.consumers.info(this.registry.settings.name, consumerOf(peer))).push_bound === true,
      (error) => {
        if (error.code === ApiCode.consumerNotFound) return false;
        throw refusal(error);
      },
    );
  }

  async #addConsumer(): Promise<void> {
    const { name, root } = this.registry.settings;
    await this.registry.create();
    await this.jetStream.run(({ manager }) =>
      manager.consumers.add(name, {
        durable_name: consumerOf(this.peer),
        deliver_subject: this.subjects.peer(this.peer),
        filter_subject: `${root}.nothing`,
        ack_policy: AckPolicy.None,
        inactive_threshold: CONSUMER_EXPIRY,
      }),
    );
  }
}

function consumerOf(peer: string): string {
  return `peer-${peer.split(".")[1]}`;
}
