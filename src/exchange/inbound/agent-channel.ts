import { Queue } from "../../async/queue.js";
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
import type { Subscription, Ticker, Transport } from "../nats/transport.js";
import type { AgentListener } from "./agent-listener.js";
import { IncomingCall, peerIn, type Replier } from "./incoming-call.js";

/** A caller closes an idle channel well before this. One that didn't may be gone. */
const IDLE = 30_000;
/** While someone listens to `>`, a dead caller is only silent. Longer than this, even a blocked one is given up. */
const SILENT = 300_000;

/** The agent's end of a channel to one caller. It keeps answers until the caller has them, or is gone. */
export class AgentChannel implements ChannelEnd, Replier, Ticker {
  readonly channel: Channel;
  readonly #transport: Transport;
  readonly #subject: string;
  readonly #peer: string;
  readonly #subscription: Subscription;
  readonly #calls = new Map<number, IncomingCall>();
  readonly #unconfirmed = new Queue<{ packet: number; resolve(arrived: boolean): void }>();
  /** The last packet that was read while calls were still taken. */
  #lastTaken: number | undefined;
  #probing: NodeJS.Immediate | undefined;
  #closed = false;

  constructor(
    private readonly port: AgentListener,
    readonly from: string,
    readonly name: string,
  ) {
    const { transport, subjects } = port.exchange;
    this.#transport = transport;
    this.#peer = peerIn(from);
    this.#subject = `${port.subject}.${name}`;
    this.channel = new Channel(transport, `${subjects.peer(from)}.${name}`, this);
    this.#subscription = transport.subscribe(this.#subject, (message) => {
      if (message.data.length > 0) this.channel.receive(message);
      else this.#absent();
    });
    transport.startTicking(this);
  }

  /** Makes this the way back for a call. */
  attach(call: IncomingCall): void {
    call.replier = this;
    this.#calls.set(call.number, call);
  }

  forget(call: IncomingCall): void {
    if (this.#calls.get(call.number) === call) this.#calls.delete(call.number);
  }

  send(kind: number, call: number, body: Uint8Array, ...details: unknown[]): void {
    if (!this.#closed) this.channel.send(frameHead(kind, call, ...details), body);
  }

  confirmed(): Promise<boolean> {
    const { sent, acknowledged } = this.channel;
    if (this.#closed || sent === acknowledged) return Promise.resolve(!this.#closed);
    // A caller that sends only mail would otherwise acknowledge at its next tick, and answers would pile up in the book.
    this.#probing ??= setImmediate(() => {
      this.#probing = undefined;
      if (!this.#closed && this.#unconfirmed.length > 0) this.channel.probe();
    });
    return new Promise((resolve) => this.#unconfirmed.push({ packet: sent, resolve }));
  }

  /** Ignores calls from now on. The caller learns of it from `announceClosing`, and sends them elsewhere. */
  stopTaking(): void {
    this.#lastTaken ??= this.channel.received;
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
    const listener = call?.listener;
    if (call && !listener && frame.kind === Kind.cancel) call.withdrawn = true;
    if (frame.kind === Kind.cancel) listener?.cancel(frame.head[2] === "TIMEOUT" ? "TIMEOUT" : "CANCELLED");
    else if (frame.kind === Kind.credit) listener?.credit(Number(frame.head[2]), Number(frame.head[3]));
  }

  acknowledged(): void {
    const unconfirmed = this.#unconfirmed;
    while ((unconfirmed.at(0)?.packet ?? Number.POSITIVE_INFINITY) <= this.channel.acknowledged) {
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
    this.port.inUse(now);
    const silence = now - this.channel.heardAt;
    this.channel.tick(now, silence > IDLE || this.#calls.size > 0);
    if (now - this.channel.heardAt > SILENT) this.close();
  }

  /** Running calls go on, since their caller may have meant to leave. A stream with no reader has no use. */
  close(sayBye = true): void {
    if (this.#closed) return;
    this.#closed = true;
    if (sayBye) this.channel.close();
    this.#subscription.unsubscribe();
    this.#transport.stopTicking(this);
    this.port.dropSession(this);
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
    this.port.receiver.call(call);
  }

  /** A stopping agent leaves the caller to wait for `announceClosing`. */
  async #clear(): Promise<void> {
    if (this.#lastTaken === undefined) await this.port.receiver.moveToMailbox(this.from);
    if (this.#lastTaken === undefined) this.send(Kind.cleared, 0, NO_BODY);
  }

  #absent(): void {
    const { reconnectGrace, outageGrace } = this.#transport.limits;
    const absence = this.channel.absent();
    const owed = this.#calls.size > 0 || this.channel.sent > this.channel.acknowledged;
    if (absence >= (owed ? Math.max(outageGrace, reconnectGrace) : reconnectGrace)) this.close();
    else if (absence >= reconnectGrace) this.#giveUpWaiting();
  }

  #giveUpWaiting(): void {
    for (const { resolve } of this.#unconfirmed.drain()) resolve(false);
    for (const call of this.#calls.values())
      if (call.streaming) call.listener?.cancel("CANCELLED", "its reader is gone");
  }
}
