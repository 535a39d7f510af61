// The caller's end of a channel to one run of an agent. It sends the direct calls, knows which of them the agent may
// not have started, and notices when the run is gone.
import { Deferred } from "../../async/deferred.js";
import { type Frame, frameHead, type Headers, Kind, NO_BODY, readFrame } from "../../wire/envelope.js";
import type { CancelCode } from "../../wire/errors.js";
import { Channel, type ChannelEnd } from "../channel/channel.js";
import type { Message, Transport } from "../nats/transport.js";
import type { Registry } from "../registry/registry.js";

/** After this much silence the registry is asked, since a probe alone can't tell a busy agent from a dead one. */
const ASK_REGISTRY_AFTER = 1000;

export interface CallerChannelServices {
  readonly transport: Transport;
  readonly registry: Pick<Registry, "runState" | "crashes">;
}

/** Whoever sends calls on the channel. */
export interface CallerChannelUser {
  /** The agent's id. */
  readonly id: string;
  /** The agent's subject. */
  readonly subject: string;
  /** `whole` is false for a frame over the size limit, of which only the start is given. */
  receive(channel: CallerChannel, frame: Frame, whole: boolean): void;
  /** Whether giving up the channel could leave a call's outcome unknown, or let a later call overtake it. */
  dependsOn(channel: CallerChannel): boolean;
  /** The run at the other end is gone. `cause` is what ended it, if that is known. */
  lose(channel: CallerChannel, cause?: string): void;
}

/**
 * - `open`: the agent takes calls here.
 * - `closing`: the agent is stopping. It takes no new calls, and still answers those that it has started.
 * - `closed`: this end has said goodbye.
 */
type State = "open" | "closing" | "closed";

export class CallerChannel implements ChannelEnd {
  readonly #packets: Channel;
  #state: State = "open";
  /** How many open calls get their answer here. `OpenCalls` keeps it in step with their stages. */
  #expectedAnswers = 0;
  /** The last packet of the last call sent. */
  #lastCall = 0;
  /** Every call up to this packet has started, or has been moved to the mailbox. It is never above `#lastCall`. */
  #clearedThrough = 0;
  /** Settles when the agent has answered the barrier that is on its way. */
  #barrier: Deferred | undefined;
  /** The packet of the last one-way message that the agent has accepted, until a later call shows that it started. */
  #unstartedOneWay: number | undefined;
  /** The highest mailbox sequence number that a call here has carried. */
  #lastMail = 0;
  /** The first packet that carried `#lastMail`, until the agent is known to have acted on that number. */
  #mailUnconfirmedFrom: number | undefined;
  #registryCheck: "idle" | "running" = "idle";
  /** Silence before this time does not count: the registry was asked then, or nothing was expected. */
  #silenceCountsFrom = performance.now();

  /** `name` is the agent's name for the channel, `run-number`. `inbox` is the subject that the agent sends to. */
  constructor(
    private readonly services: CallerChannelServices,
    private readonly user: CallerChannelUser,
    readonly name: string,
    readonly inbox: string,
  ) {
    this.#packets = new Channel(services.transport, `${user.subject}.${name}`, this);
  }

  get takesCalls(): boolean {
    return this.#state === "open";
  }

  /** Whether every call sent here has started, or has been moved to the mailbox. */
  get isClear(): boolean {
    return this.#clearedThrough === this.#lastCall;
  }

  /** Whether the agent may still have to move a one-way message to its mailbox, although that call has settled. */
  get hasUnstartedOneWay(): boolean {
    return this.#unstartedOneWay !== undefined;
  }

  get hasUnacknowledged(): boolean {
    return this.#packets.hasUnacknowledged;
  }

  /** When the agent was last heard. */
  get heardAt(): number {
    return this.#packets.heardAt;
  }

  /** False if the agent has certainly not got this packet. */
  mayHaveDelivered(packet: number): boolean {
    return packet < this.#packets.firstUndelivered;
  }

  expectAnswer(): void {
    this.#expectedAnswers++;
  }

  stopExpectingAnswer(): void {
    this.#expectedAnswers--;
  }

  /**
   * Direct calls must not overtake earlier mailbox messages. A call therefore carries the sequence number of the last
   * one, and the agent starts those first. This gives the number for the next call, or nothing once a call that carried
   * it has succeeded. Sending it once is not enough: that call may be withdrawn, or be a control that skips the queue.
   */
  mailToStartFirst(lastMail: number): number | undefined {
    if (lastMail > this.#lastMail) {
      this.#lastMail = lastMail;
      this.#mailUnconfirmedFrom = this.#packets.sent + 1;
    }
    return this.#mailUnconfirmedFrom === undefined ? undefined : lastMail;
  }

  /** Sends a call's frame, and gives the number of its last packet. */
  sendCall(head: Uint8Array, body: Uint8Array, headers: Headers | undefined): number {
    this.#lastCall = this.#packets.send(head, body, headers);
    return this.#lastCall;
  }

  /** Keeps the call that ends with this packet from reaching the agent, unless it is on its way already. */
  withdraw(packet: number): void {
    this.#packets.withdraw(packet);
  }

  sendCancel(call: number, code: CancelCode): void {
    this.#packets.send(frameHead(Kind.cancel, call, code), NO_BODY);
  }

  sendCredit(call: number, items: number, bytes: number): void {
    this.#packets.send(frameHead(Kind.credit, call, items, bytes), NO_BODY);
  }

  /** A call that went through the agent's queue has succeeded. For a one-way message that only means accepted. */
  succeeded(packet: number, oneWay: boolean): void {
    if (this.#mailUnconfirmedFrom !== undefined && packet >= this.#mailUnconfirmedFrom) {
      this.#mailUnconfirmedFrom = undefined;
    }
    if (this.#unstartedOneWay === undefined || packet > this.#unstartedOneWay) {
      this.#unstartedOneWay = oneWay ? packet : undefined;
    }
  }

  /** Asks the agent to move our unstarted calls to its mailbox. Resolves when it has, or takes no more calls. */
  clear(): Promise<void> {
    this.#barrier = new Deferred();
    this.#packets.send(frameHead(Kind.barrier, 0), NO_BODY);
    return this.#barrier.promise;
  }

  /** No call that was sent here is still waiting at the agent. */
  cleared(): void {
    this.#clearedThrough = this.#lastCall;
    this.#unstartedOneWay = undefined;
    this.#barrier?.resolve();
    this.#barrier = undefined;
  }

  /** The agent has said that it is stopping. */
  closing(): void {
    if (this.#state === "open") this.#state = "closing";
  }

  close(): void {
    this.#state = "closed";
    this.#packets.close();
    this.cleared();
  }

  /** Takes a packet from the agent. */
  receive(message: Message): void {
    this.#packets.receive(message);
  }

  /** The server had no subscriber for this packet. The channel is given up at once if no call can suffer from that. */
  bounced(packet: number): void {
    this.#packets.bounced(packet);
    const firstOrProbe = !this.#packets.isAbsent || packet === 0;
    if (firstOrProbe && !this.user.dependsOn(this)) this.user.lose(this);
    else this.#absent();
  }

  reconnected(): void {
    this.#packets.reconnected();
  }

  tick(now: number): void {
    const packets = this.#packets;
    const expecting = this.#expectedAnswers > 0 || this.#barrier !== undefined;
    packets.tick(now, expecting);
    if (!expecting && !packets.hasUnacknowledged) this.#silenceCountsFrom = now;
    const silence = now - Math.max(packets.heardAt, this.#silenceCountsFrom);
    const allowed = packets.isAbsent ? ASK_REGISTRY_AFTER / 4 : ASK_REGISTRY_AFTER;
    if (this.#registryCheck === "idle" && silence > allowed) void this.#askRegistry();
  }

  frame(bytes: Uint8Array, _headers: Headers | undefined, whole: boolean): void {
    this.user.receive(this, readFrame(bytes), whole);
  }

  bye(): void {
    this.user.lose(this);
  }

  bounceSubject(packet: number): string {
    return `${this.inbox}.${packet}`;
  }

  async #askRegistry(): Promise<void> {
    const { registry, transport } = this.services;
    const run = this.name.slice(0, this.name.indexOf("-"));
    this.#registryCheck = "running";
    // A caller may have no right to read the registry. Bounces alone then decide.
    const state = await registry.runState(this.user.id, run).catch(() => undefined);
    const cause = state === "ended" ? await registry.crashes.causeOf(this.user.id, run) : undefined;
    this.#registryCheck = "idle";
    this.#silenceCountsFrom = performance.now();
    if (state === "ended") this.user.lose(this, cause);
    else if (state === "absent" && transport.connected) this.#absent();
  }

  /** The run is off the server. It gets the time of a reconnect to come back. */
  #absent(): void {
    if (this.#packets.noteAbsence() >= this.services.transport.limits.reconnectGrace) this.user.lose(this);
  }
}
