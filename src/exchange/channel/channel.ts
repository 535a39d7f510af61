import { Queue } from "../../async/queue.js";
import { type Headers, NO_BODY } from "../../wire/envelope.js";
import { ENCODING_SLACK } from "../../wire/size-bounds.js";
import { headersOf, type Message, type Transport } from "../nats/transport.js";
import { control, numberIn, Packet, PREFIX, receivedIn, writePrefix } from "./packet.js";

/** The bytes that may be on their way. It stays well below what makes the server cut off a slow reader. */
const WINDOW = 4 * 1024 * 1024;
const ACK_AFTER_BYTES = WINDOW / 4;
/** What a packet costs beyond its data, so that the window also bounds how many small ones are on their way. */
const PACKET_COST = 128;
const PROBE_AFTER = 500;
const MAX_BURST = 64;
/** Room for a frame's head beside its value. */
const HEAD_ROOM = 256 * 1024;

const REUSED_PREFIX = new Uint8Array(PREFIX);

interface Outbound {
  type: number;
  head: Uint8Array;
  body: Uint8Array;
  headers: Headers | undefined;
  /** What it took of the window when it last went out. */
  cost: number;
}

/** What a channel tells its owner. */
export interface ChannelEnd {
  /** `whole` is false for a frame over the size limit, of which only the start is given. */
  frame(bytes: Uint8Array, headers: Headers | undefined, whole: boolean): void;
  /** The other end has received more. */
  acknowledged?(): void;
  /** The other end closed the channel. */
  bye(): void;
  /** The subject on which the server should say that nobody took this packet. Probes have the number 0. */
  bounceSubject(packet: number): string | undefined;
}

/**
 * Frames of any size between one caller and one run of an agent: each arrives once, in order, across reconnects.
 * Core NATS keeps order but drops messages, so packets are numbered, kept until acknowledged, and sent again from the
 * first one missed. Acknowledgements ride on the traffic that flows anyway.
 */
export class Channel {
  /** The number of the last packet that the other end is known to have. */
  acknowledged = 0;
  /** The number of the last packet taken from the other end. */
  received = 0;
  /** When the other end was last heard, to the nearest tick. */
  heardAt = performance.now();

  /** Since when the other end has been off the server, as far as is known. Any packet from it ends that. */
  absentSince: number | undefined;

  readonly #unacknowledged = new Queue<Outbound>();
  #transmitted = 0;
  #everTransmitted = 0;
  #resentThrough = 0;
  #firstBounced = Number.POSITIVE_INFINITY;
  #burstEnd = 0;
  readonly #endBurst = () => {
    this.#burstEnd = 0;
  };
  #bytesOnTheirWay = 0;
  #owed = 0;
  #heard = false;
  #askedForResend = false;
  #waitingSince: number | undefined;
  #probedAt = 0;
  #tickedAt = performance.now();
  #partial: { bytes: Uint8Array; filled: number; whole: boolean; headers: Headers | undefined } | undefined;

  constructor(
    private readonly transport: Transport,
    private readonly subject: string,
    private readonly end: ChannelEnd,
  ) {}

  /** The number of the last packet given to `send`. */
  get sent(): number {
    return this.acknowledged + this.#unacknowledged.length;
  }

  /** From this packet on, the other end has certainly taken nothing: it takes packets only in order. */
  get firstUndelivered(): number {
    return Math.min(this.#firstBounced, this.#everTransmitted + 1);
  }

  /** Sends a frame, and gives the number of its last packet. */
  send(head: Uint8Array, body: Uint8Array, headers?: Headers): number {
    const size = this.transport.partSize;
    if (head.length + body.length <= size)
      this.#unacknowledged.push({ type: Packet.last, head, body, headers, cost: 0 });
    else this.#split(head, body, headers, size);
    this.#transmit();
    return this.sent;
  }

  /** Keeps the frame that ends with this packet from being taken, unless it already is on its way. */
  withdraw(packet: number): void {
    const last = this.#unacknowledged.at(packet - this.acknowledged - 1);
    if (last && packet > this.acknowledged) Object.assign(last, { type: Packet.void, head: NO_BODY, body: NO_BODY });
  }

  receive(message: Message): void {
    const { data } = message;
    if (data.length < PREFIX) return;
    const type = data[0] as number;
    const number = numberIn(data);
    this.#heard = true;
    this.absentSince = undefined;
    this.#acknowledge(receivedIn(data));
    if (type <= Packet.void) this.#data(type, number, data, message);
    else if (type === Packet.probe) this.#control(number > this.received ? Packet.resend : Packet.ack);
    else if (type === Packet.resend) this.#resend();
    else if (type === Packet.bye) this.end.bye();
  }

  /** The server had nobody to give this packet to. */
  bounced(packet: number): void {
    if (packet > this.#resentThrough && packet > this.acknowledged) {
      this.#firstBounced = Math.min(this.#firstBounced, packet);
    }
  }

  /** Notes that the other end is off the server, and gives for how long it has been. */
  absent(): number {
    const now = performance.now();
    this.absentSince ??= now;
    return now - this.absentSince;
  }

  /** Our own time away says nothing about the other end, which may need as long again. */
  reconnected(): void {
    this.absentSince = undefined;
    this.heardAt = performance.now();
    this.probe();
  }

  /** Sends what is owed, and probes when an ack is overdue or when an `expecting` owner has heard nothing. */
  tick(now: number, expecting: boolean): void {
    // Silence while this process was blocked is not the other end's.
    if (this.#heard || now - this.#tickedAt > 10 * PROBE_AFTER) this.heardAt = now;
    this.#tickedAt = now;
    this.#heard = false;
    if (this.#owed > 0) this.#control(Packet.ack);
    if (this.#unacknowledged.length > 0) this.#waitingSince ??= now;
    const since = Math.min(this.#waitingSince ?? now, expecting ? this.heardAt : now);
    if (now - Math.max(since, this.#probedAt) >= PROBE_AFTER) this.probe();
  }

  /** Asks the other end what it has, which also mends any loss in this direction. */
  probe(): void {
    this.#probedAt = performance.now();
    this.#transmit();
    this.#control(Packet.probe, this.end.bounceSubject(0));
  }

  /** Tells the other end that this one is gone. */
  close(): void {
    this.#control(Packet.bye);
  }

  #split(head: Uint8Array, body: Uint8Array, headers: Headers | undefined, size: number): void {
    const total = Buffer.alloc(4);
    total.writeUInt32BE(head.length + body.length);
    const start = Buffer.concat([total, head]);
    const pieces = [start, body].flatMap((bytes) =>
      Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) => bytes.subarray(at * size, (at + 1) * size)),
    );
    for (const [at, piece] of pieces.entries()) {
      const type = at === 0 ? Packet.first : at === pieces.length - 1 ? Packet.last : Packet.middle;
      const first = at === 0 ? headers : undefined;
      this.#unacknowledged.push({ type, head: NO_BODY, body: piece, headers: first, cost: 0 });
    }
  }

  #transmit(): void {
    while (this.#bytesOnTheirWay < WINDOW) {
      const next = this.#unacknowledged.at(this.#transmitted - this.acknowledged);
      if (!next) return;
      const { type, head, body, headers } = next;
      const number = this.#transmitted + 1;
      const start = [writePrefix(REUSED_PREFIX, type, number, this.received), head];
      if (!this.transport.publishParts(this.subject, start, body, this.#bounceSubject(number), headers)) return;
      this.#transmitted = number;
      this.#everTransmitted = Math.max(this.#everTransmitted, number);
      next.cost = head.length + body.length + PACKET_COST;
      this.#bytesOnTheirWay += next.cost;
      this.#owed = 0;
    }
  }

  /** New packets that leave together share a fate, so only the first asks for a bounce. The subject costs time. */
  #bounceSubject(packet: number): string | undefined {
    if (packet <= this.#everTransmitted || packet < this.#burstEnd) return undefined;
    const subject = this.end.bounceSubject(packet);
    if (subject === undefined) return undefined;
    this.#burstEnd = packet + MAX_BURST;
    void Promise.resolve().then(this.#endBurst);
    return subject;
  }

  #acknowledge(through: number): void {
    if (through <= this.acknowledged || through > this.#everTransmitted) return;
    while (this.acknowledged < through) {
      const done = this.#unacknowledged.shift() as Outbound;
      if (++this.acknowledged <= this.#transmitted) this.#bytesOnTheirWay -= done.cost;
    }
    this.#transmitted = Math.max(this.#transmitted, through);
    if (this.#firstBounced <= through) this.#firstBounced = Number.POSITIVE_INFINITY;
    this.#waitingSince = undefined;
    this.#transmit();
    this.end.acknowledged?.();
  }

  #resend(): void {
    // A packet that went out twice may have arrived, even if one of its copies bounces.
    this.#resentThrough = this.#everTransmitted;
    this.#firstBounced = Number.POSITIVE_INFINITY;
    this.#transmitted = this.acknowledged;
    this.#bytesOnTheirWay = 0;
    this.#transmit();
  }

  #data(type: number, number: number, data: Uint8Array, message: Message): void {
    if (number !== this.received + 1) {
      if (number <= this.received) this.#owed += PACKET_COST;
      else if (!this.#askedForResend) this.#control(Packet.resend);
      return;
    }
    this.received = number;
    this.#askedForResend = false;
    this.#owed += data.length + PACKET_COST;
    if (this.#owed >= ACK_AFTER_BYTES) this.#control(Packet.ack);
    const bytes = new Uint8Array(data.buffer, data.byteOffset + PREFIX, data.length - PREFIX);
    if (type === Packet.first) this.#begin(bytes, headersOf(message));
    else if (type === Packet.void) this.#partial = undefined;
    else if (this.#partial) this.#continue(bytes, type === Packet.last);
    else if (type === Packet.last) this.end.frame(bytes, headersOf(message), true);
  }

  #begin(bytes: Uint8Array, headers: Headers | undefined): void {
    const size = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).readUInt32BE();
    const whole = size <= this.transport.limits.maxValueBytes + ENCODING_SLACK + HEAD_ROOM;
    this.#partial = { bytes: new Uint8Array(whole ? size : HEAD_ROOM), filled: 0, whole, headers };
    this.#continue(bytes.subarray(4), false);
  }

  #continue(bytes: Uint8Array, last: boolean): void {
    const partial = this.#partial;
    if (!partial) return;
    const fitting = bytes.subarray(0, partial.bytes.length - partial.filled);
    partial.bytes.set(fitting, partial.filled);
    partial.filled += fitting.length;
    if (!last) return;
    this.#partial = undefined;
    this.end.frame(partial.bytes.subarray(0, partial.filled), partial.headers, partial.whole);
  }

  #control(type: number, reply?: string): void {
    if (type === Packet.resend) this.#askedForResend = true;
    if (this.transport.publish(this.subject, control(type, this.#transmitted, this.received), reply)) this.#owed = 0;
  }
}
