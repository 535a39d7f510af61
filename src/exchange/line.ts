import { type Headers, readFrame } from "../wire/envelope.js";
import { Channel, type ChannelEnd } from "./channel.js";
import type { Link } from "./link.js";
import { Deferred } from "./timing.js";

/** After this much silence the registry is asked, since a ping alone can't tell busy from dead. */
const DOUBT_AFTER = 1000;

/** The caller's end of a channel to one run of an agent. It notices when that run is gone. */
export class Line implements ChannelEnd {
  readonly channel: Channel;
  /** The calls that expect an answer here. */
  open = 0;
  /** The last packet of the last call sent. */
  lastCall = 0;
  /** The last mail that a call here was told to wait for. */
  after = 0;
  #checking = false;
  #checkedAt = 0;
  #progress: Deferred | undefined;

  /** `name` is the agent's name for the channel, `run-number`; `inbox` is the subject it sends to. */
  constructor(
    private readonly link: Link,
    readonly name: string,
    readonly inbox: string,
  ) {
    this.channel = new Channel(link.exchange.bus, `${link.subject}.${name}`, this);
  }

  get run(): string {
    return this.name.slice(0, this.name.indexOf("-"));
  }

  frame(bytes: Uint8Array, _headers: Headers | undefined, whole: boolean): void {
    this.link.receive(this, readFrame(bytes), whole);
  }

  acknowledged(): void {
    this.#progress?.resolve();
    this.#progress = undefined;
  }

  bye(): void {
    this.link.lose(this);
  }

  bounceSubject(packet: number): string {
    return `${this.inbox}.${packet}`;
  }

  /** Resolves when the agent has acknowledged more, or the line has ended. */
  progress(): Promise<void> {
    this.#progress ??= new Deferred();
    this.channel.probe();
    return this.#progress.promise;
  }

  bounced(packet: number): void {
    this.channel.bounced(packet);
    const first = this.channel.absentSince === undefined;
    if ((first || packet === 0) && !this.link.dependsOn(this)) this.link.lose(this);
    else this.#absent();
  }

  tick(now: number): void {
    const { channel } = this;
    channel.tick(now, this.open > 0);
    if (this.open === 0 && channel.sent === channel.acknowledged) this.#checkedAt = now;
    const quiet = now - Math.max(channel.heardAt, this.#checkedAt);
    if (!this.#checking && quiet > (channel.absentSince === undefined ? DOUBT_AFTER : DOUBT_AFTER / 4))
      void this.#check();
  }

  async #check(): Promise<void> {
    const { registry, bus } = this.link.exchange;
    this.#checking = true;
    // A caller may have no right to read the registry. Bounces alone then decide.
    const state = await registry.runState(this.link.id, this.run).catch(() => undefined);
    this.#checking = false;
    this.#checkedAt = performance.now();
    if (state === "ended") this.link.lose(this);
    else if (state === "absent" && bus.connected) this.#absent();
  }

  #absent(): void {
    if (this.channel.absent() >= this.link.exchange.bus.limits.reconnectGrace) this.link.lose(this);
  }
}
