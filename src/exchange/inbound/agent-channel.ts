// The agent's end of a channel to one caller. It passes calls on, and keeps each answer until the caller has it or
// is gone.
import { Queue } from "../../async/queue.js";
import { realTimers } from "../../async/timers.js";
import {
  type Frame,
  frameHead,
  type Headers,
  Kind,
  NO_BODY,
  readAction,
  readFrame,
  readTerms,
} from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import { Channel, type ChannelEnd } from "../channel/channel.js";
import { peerIn, type Subjects } from "../nats/subjects.js";
import type { Subscription, Ticker, Transport } from "../nats/transport.js";
import type { HostLease } from "../registry/host-lease.js";
import { IncomingCall, type Replier } from "./incoming-call.js";

/** A caller closes an idle channel well before this. One that didn't may be gone. */
const IDLE = 30_000;
/** A caller sends its first call right after the welcome. */
const FIRST_CALL_WAIT = 500;
/**
 * While someone subscribes to `>`, nothing bounces, and a dead caller is only silent. This much silence ends it, unless
 * `limits.maxBlock` allows a blocked caller more.
 */
const SILENT = 300_000;

/** The serving side, as far as direct calls need it. */
export interface DirectCallReceiver {
  call(call: IncomingCall): void;
  /** Moves a caller's direct calls that have not started to the mailbox, since its next call goes there. */
  moveToMailbox(from: string): Promise<void>;
}

export interface AgentChannelServices {
  readonly transport: Transport;
  readonly subjects: Subjects;
  readonly presence: { readonly lease: Pick<HostLease, "addSubject" | "removeSubject"> };
}

/** Whoever opened the channel. */
export interface AgentChannelUser {
  /** The agent's subject. */
  readonly subject: string;
  readonly receiver: DirectCallReceiver;
  /** Called at every tick while the channel is open. */
  channelInUse(now: number): void;
  channelClosed(channel: AgentChannel): void;
}

export class AgentChannel implements ChannelEnd, Replier, Ticker {
  readonly #packets: Channel;
  readonly #transport: Transport;
  readonly #lease: AgentChannelServices["presence"]["lease"];
  readonly #subject: string;
  readonly #peer: string;
  #subscription: Subscription | undefined;
  /** The calls that are answered here and have not had their last frame, by number. */
  readonly #calls = new Map<number, IncomingCall>();
  /** Those who wait to hear that a packet has arrived, in the order of their packets. */
  readonly #unconfirmed = new Queue<{ packet: number; resolve(arrived: boolean): void }>();
  /** The last packet that was read while calls were still taken. It is set once they no longer are. */
  #lastTaken: number | undefined;
  #probing: NodeJS.Immediate | undefined;
  #closed = false;

  /** `from` is the caller's address, and `name` the channel's, `run-number`. */
  constructor(
    { transport, subjects, presence }: AgentChannelServices,
    private readonly user: AgentChannelUser,
    readonly from: string,
    readonly name: string,
  ) {
    this.#transport = transport;
    this.#lease = presence.lease;
    this.#peer = peerIn(from);
    this.#subject = `${user.subject}.${name}`;
    this.#packets = new Channel(transport, `${subjects.peer(from)}.${name}`, this);
  }

  /** The number of the last packet that the caller is known to have. */
  get lastAcknowledged(): number {
    return this.#packets.acknowledged;
  }

  open(): void {
    this.#subscription = this.#transport.subscribeUnconfirmed(this.#subject, (message) => {
      // An empty message is the bounce of one of our probes.
      if (message.data.length > 0) this.#packets.receive(message);
      else this.#absent();
    });
    this.#lease.addSubject(this.#subject);
    this.#transport.startTicking(this);
  }

  reconnected(): void {
    this.#packets.reconnected();
  }

  /** Makes this the way back for a call. */
  attach(call: IncomingCall): void {
    call.replyThrough(this);
    this.#calls.set(call.number, call);
  }

  forget(call: IncomingCall): void {
    if (this.#calls.get(call.number) === call) this.#calls.delete(call.number);
  }

  send(kind: number, call: number, body: Uint8Array, ...details: unknown[]): void {
    if (!this.#closed) this.#packets.send(frameHead(kind, call, ...details), body);
  }

  confirmed(): Promise<boolean> {
    const { sent, acknowledged } = this.#packets;
    if (this.#closed || sent === acknowledged) return Promise.resolve(!this.#closed);
    // A caller that sends only mail would otherwise acknowledge only at its next tick. Until then its answers would
    // pile up in the agent's stored state.
    this.#probing ??= realTimers.setImmediate(() => {
      this.#probing = undefined;
      if (!this.#closed && this.#unconfirmed.length > 0) this.#packets.probe();
    });
    return new Promise((resolve) => this.#unconfirmed.push({ packet: sent, resolve }));
  }

  /** Ignores calls from now on. The caller learns of it from `announceClosing`, and sends them elsewhere. */
  stopTaking(): void {
    this.#lastTaken ??= this.#packets.received;
  }

  announceClosing(): void {
    this.send(Kind.closing, 0, NO_BODY, this.#lastTaken ?? 0);
  }

  frame(bytes: Uint8Array, headers: Headers | undefined, whole: boolean): void {
    const frame = readFrame(bytes);
    if (frame.kind === Kind.call) {
      if (this.#lastTaken === undefined) this.#call(frame, headers, whole);
      return;
    }
    if (frame.kind === Kind.barrier) return void this.#clear();
    const call = this.#calls.get(frame.call);
    if (frame.kind === Kind.cancel) {
      const code = frame.head[2];
      call?.cancelledByCaller(code === "TIMEOUT" || code === "LEFT" ? code : "CANCELLED");
    } else if (frame.kind === Kind.credit) call?.listener?.credit(Number(frame.head[2]), Number(frame.head[3]));
  }

  acknowledged(): void {
    const unconfirmed = this.#unconfirmed;
    while ((unconfirmed.at(0)?.packet ?? Number.POSITIVE_INFINITY) <= this.#packets.acknowledged) {
      unconfirmed.shift()?.resolve(true);
    }
  }

  bye(): void {
    this.close(false);
  }

  bounceSubject(packet: number): string | undefined {
    return packet === 0 ? this.#subject : undefined;
  }

  tick(now: number): void {
    if (!this.#transport.connected) return;
    this.user.channelInUse(now);
    if (this.#wasRefused(now)) return this.close();
    const silence = now - this.#packets.heardAt;
    this.#packets.tick(now, silence > IDLE || this.#calls.size > 0);
    if (now - this.#packets.heardAt > Math.max(SILENT, this.#transport.limits.maxBlock)) this.close();
  }

  /** Running calls go on, since their caller may have meant to leave. A stream with no reader has no use. */
  close(sayBye = true): void {
    if (this.#closed) return;
    this.#closed = true;
    if (sayBye) this.#packets.close();
    this.#subscription?.unsubscribe();
    this.#lease.removeSubject(this.#subject);
    this.#transport.stopTicking(this);
    this.user.channelClosed(this);
    this.#giveUpWaiting();
    for (const call of this.#calls.values()) call.detach();
  }

  #call({ call: number, head, body }: Frame, headers: Headers | undefined, whole: boolean): void {
    let call: IncomingCall;
    try {
      if (!whole)
        throw new LyceumError("TOO_LARGE", "The arguments are over the agent's limits.maxValueBytes. Raise that.");
      call = new IncomingCall(this.#peer, this.from, number, readAction(head[2]), readTerms(head[3]), body, headers);
    } catch (error) {
      this.send(Kind.failed, number, failed(error).body);
      return;
    }
    this.attach(call);
    this.user.receiver.call(call);
  }

  /** Answers a caller's barrier. A stopping agent does not, and the caller waits for `announceClosing` instead. */
  async #clear(): Promise<void> {
    if (this.#lastTaken === undefined) await this.user.receiver.moveToMailbox(this.from);
    if (this.#lastTaken === undefined) this.send(Kind.cleared, 0, NO_BODY);
  }

  /**
   * Whether the server seems to have refused this channel's subscription, for its limit. No call has come here, so
   * closing the channel loses none, and its caller says hello again.
   */
  #wasRefused(now: number): boolean {
    const unused = this.#packets.received === 0 && this.#packets.sent === 0;
    return unused && now - this.#packets.heardAt > FIRST_CALL_WAIT && this.#transport.subscriptionRefusal !== undefined;
  }

  /** The caller is off the server. It is given longer to come back if there are answers for it. */
  #absent(): void {
    const { reconnectGrace, outageGrace } = this.#transport.limits;
    const absence = this.#packets.noteAbsence();
    const owed = this.#calls.size > 0 || this.#packets.hasUnacknowledged;
    if (absence >= (owed ? Math.max(outageGrace, reconnectGrace) : reconnectGrace)) this.close();
    else if (absence >= reconnectGrace) this.#giveUpWaiting();
  }

  #giveUpWaiting(): void {
    for (const { resolve } of this.#unconfirmed.drain()) resolve(false);
    for (const call of this.#calls.values())
      if (call.streaming) call.listener?.cancel("CANCELLED", "its reader is gone");
  }
}
