import { Deferred } from "../../async/deferred.js";
import { frameHead, type Headers, Kind, NO_BODY, readFrame } from "../../wire/envelope.js";
import { Channel, type ChannelEnd } from "../channel/channel.js";
import type { CallRouter } from "./call-router.js";

/** After this much silence the registry is asked, since a ping alone can't tell busy from dead. */
const DOUBT_AFTER = 1000;

/** The caller's end of a channel to one run of an agent. It notices when that run is gone. */
export class CallerChannel implements ChannelEnd {
  readonly channel: Channel;
  /** The calls that expect an answer here. */
  open = 0;
  /** The last packet of the last call sent. */
  lastCall = 0;
  /** The agent takes no more calls here. */
  closing = false;
  /** The packet of the last one-way message that the agent holds and may not have started, or 0. */
  held = 0;
  /** The mail that calls name from this packet on, until the agent is known to have heard of it. */
  #after = { mail: 0, packet: 0, heard: true };
  #checking = false;
  #checkedAt = 0;
  #barrier: Deferred | undefined;
  #clearedThrough = 0;

  /** `name` is the agent's name for the channel, `run-number`; `inbox` is the subject it sends to. */
  constructor(
    private readonly link: CallRouter,
    readonly name: string,
    readonly inbox: string,
  ) {
    this.channel = new Channel(link.exchange.transport, `${link.subject}.${name}`, this);
  }

  get run(): string {
    return this.name.slice(0, this.name.indexOf("-"));
  }

  frame(bytes: Uint8Array, _headers: Headers | undefined, whole: boolean): void {
    this.link.receive(this, readFrame(bytes), whole);
  }

  bye(): void {
    this.link.lose(this);
  }

  bounceSubject(packet: number): string {
    return `${this.inbox}.${packet}`;
  }

  /** The mail that the next call must name. One mention is not enough: that call may be withdrawn, or a control. */
  after(mail: number): number | undefined {
    if (mail > this.#after.mail) this.#after = { mail, packet: this.channel.sent + 1, heard: false };
    return this.#after.heard ? undefined : mail;
  }

  /** A call that took its turn at the agent has succeeded, or is held there. */
  succeeded(packet: number, oneWay: boolean): void {
    if (packet >= this.#after.packet) this.#after.heard = true;
    if (packet > this.held) this.held = oneWay ? packet : 0;
  }

  /** Whether every call sent here has started, or has been moved to the mailbox. */
  get isClear(): boolean {
    return this.#clearedThrough === this.lastCall;
  }

  /** Has the agent make the line clear. Resolves when it has, or takes no more calls. */
  clear(): Promise<void> {
    this.#barrier = new Deferred();
    this.channel.send(frameHead(Kind.barrier, 0), NO_BODY);
    return this.#barrier.promise;
  }

  cleared(): void {
    this.#clearedThrough = this.lastCall;
    this.held = 0;
    this.#barrier?.resolve();
    this.#barrier = undefined;
  }

  bounced(packet: number): void {
    this.channel.bounced(packet);
    const first = this.channel.absentSince === undefined;
    if ((first || packet === 0) && !this.link.dependsOn(this)) this.link.lose(this);
    else this.#absent();
  }

  tick(now: number): void {
    const { channel } = this;
    const expecting = this.open > 0 || this.#barrier !== undefined;
    channel.tick(now, expecting);
    if (!expecting && channel.sent === channel.acknowledged) this.#checkedAt = now;
    const quiet = now - Math.max(channel.heardAt, this.#checkedAt);
    if (!this.#checking && quiet > (channel.absentSince === undefined ? DOUBT_AFTER : DOUBT_AFTER / 4))
      void this.#check();
  }

  async #check(): Promise<void> {
    const { registry, transport } = this.link.exchange;
    this.#checking = true;
    // A caller may have no right to read the registry. Bounces alone then decide.
    const state = await registry.runState(this.link.id, this.run).catch(() => undefined);
    this.#checking = false;
    this.#checkedAt = performance.now();
    if (state === "ended") this.link.lose(this);
    else if (state === "absent" && transport.connected) this.#absent();
  }

  #absent(): void {
    if (this.channel.absent() >= this.link.exchange.transport.limits.reconnectGrace) this.link.lose(this);
  }
}
