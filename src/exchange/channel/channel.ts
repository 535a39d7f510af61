// The reliable, ordered connection between a caller and an agent, built on plain NATS messages. Both ends use it.
import { Queue } from "../../async/queue.js";
import { type Headers, NO_BODY } from "../../wire/envelope.js";
import { ENCODING_SLACK } from "../../wire/size-bounds.js";
import { headersOf, type Message, type Transport } from "../nats/transport.js";
import { emptyPacket, numberIn, Packet, PREFIX, receivedIn, writePrefix } from "./packet.js";

/** The bytes that may be on their way. It stays well below what makes the server cut off a slow reader. */
const WINDOW = 4 * 1024 * 1024;
const ACK_AFTER_BYTES = WINDOW / 4;
/** What a packet costs beyond its data, so that the window also bounds how many small ones are on their way. */
const PACKET_COST = 128;
/** Milliseconds without an expected packet before the other end is probed. */
const PROBE_AFTER = 500;
/** At least one packet in this many asks for a bounce. */
const MAX_BURST = 64;
/** Room for a frame's head beside its value. */
const HEAD_ROOM = 256 * 1024;

const REUSED_PREFIX = new Uint8Array(PREFIX);

interface OutgoingPacket {
  type: number;
  head: Uint8Array;
  body: Uint8Array;
  headers: Headers | undefined;
  /** What it took of the window when it last went out. */
  cost: number;
}

/** What a channel tells the end that uses it. */
export interface ChannelEnd {
  /** `whole` is false for a frame over the size limit, of which only the start is given. */
  frame(bytes: Uint8Array, headers: Headers | undefined, whole: boolean): void;
  /** The other end has received more. */
  acknowledged?(): void;
  /** The other end closed the channel. */
  bye(): void;
  /** Where the server should send its notice, a bounce, if nobody subscribes to this packet. A probe's number is 0. */
  bounceSubject(packet: number): string | undefined;
}

/**
 * Frames of any size between one caller and one run of an agent: each arrives once, in order, across reconnects.
 * Core NATS keeps order but drops messages, so packets are numbered, kept until acknowledged, and sent again from the
 * first one missed. Acknowledgements ride on the traffic that flows anyway.
 */
export class Channel {
  // Sending. Packets are numbered from 1, and `#acknowledged <= #transmitted <= #everTransmitted <= sent`.
  #acknowledged = 0;
  /** The packets after `#acknowledged`, in order. */
  readonly #unacknowledged = new Queue<OutgoingPacket>();
  /** The last packet that was published. It goes back when the other end asks for a resend. */
  #transmitted = 0;
  #everTransmitted = 0;
  /** Packets up to here may have been published twice, so a bounce does not prove that one did not arrive. */
  #resentThrough = 0;
  /** The lowest unacknowledged packet that is known not to have arrived. */
  #firstBounced: number | undefined;
  /** Packets below this number leave together with one that asked for a bounce, until the next microtask. */
  #burstEnd = 0;
  readonly #endBurst = () => {
    this.#burstEnd = 0;
  };
  /** The cost of the packets after `#acknowledged` up to `#transmitted`. */
  #bytesOnTheirWay = 0;

  // Receiving.
  #received = 0;
  /** The cost of what has arrived since this end last told the other what it has. */
  #bytesToAcknowledge = 0;
  /** A gap is reported once, however many later packets arrive before it is filled. */
  #askedForResend = false;
  /** A frame of several packets whose last one has yet to come. */
  #partial: { bytes: Uint8Array; filled: number; whole: boolean; headers: Headers | undefined } | undefined;

  // Whether the other end is there.
  #heardAt = performance.now();
  /** Noted for each packet in place of the time, since reading the clock costs more. */
  #heardSinceTick = false;
  /** Since when the other end has been off the server, as far as is known. Any packet from it ends that. */
  #absentSince: number | undefined;
  /** Since when packets have waited with no new acknowledgement. */
  #waitingSince: number | undefined;
  #probedAt = 0;
  #tickedAt = performance.now();

  constructor(
    private readonly transport: Pick<Transport, "limits" | "partSize" | "publish" | "publishParts">,
    private readonly subject: string,
    private readonly end: ChannelEnd,
  ) {}

  /** The number of the last packet given to `send`. */
  get sent(): number {
    return this.#acknowledged + this.#unacknowledged.length;
  }

  /** The number of the last packet that the other end is known to have. */
  get acknowledged(): number {
    return this.#acknowledged;
  }

  get hasUnacknowledged(): boolean {
    return this.#unacknowledged.length > 0;
  }

  /** The number of the last packet taken from the other end. All earlier ones have been taken too. */
  get received(): number {
    return this.#received;
  }

  /** When the other end was last heard, to the nearest tick. */
  get heardAt(): number {
    return this.#heardAt;
  }

  /** Whether the other end has been found off the server, and has not been heard since. */
  get isAbsent(): boolean {
    return this.#absentSince !== undefined;
  }

  /** From this packet on, the other end has certainly taken nothing: it takes packets only in order. */
  get firstUndelivered(): number {
    return Math.min(this.#firstBounced ?? Number.POSITIVE_INFINITY, this.#everTransmitted + 1);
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
    const last = this.#unacknowledged.at(packet - this.#acknowledged - 1);
    if (last && packet > this.#acknowledged) Object.assign(last, { type: Packet.void, head: NO_BODY, body: NO_BODY });
  }

  receive(message: Message): void {
    const { data } = message;
    if (data.length < PREFIX) return;
    const type = data[0] as number;
    const number = numberIn(data);
    this.#heardSinceTick = true;
    this.#absentSince = undefined;
    this.#acknowledge(receivedIn(data));
    if (type <= Packet.void) this.#receiveData(type, number, data, message);
    else if (type === Packet.probe) this.#sendEmptyPacket(number > this.#received ? Packet.resend : Packet.ack);
    else if (type === Packet.resend) this.#resend();
    else if (type === Packet.bye) this.end.bye();
  }

  /** The server had nobody to give this packet to. */
  bounced(packet: number): void {
    if (packet > this.#resentThrough && packet > this.#acknowledged) {
      this.#firstBounced = Math.min(this.#firstBounced ?? packet, packet);
    }
  }

  /** Notes that the other end is off the server, and gives for how long it has been. */
  noteAbsence(): number {
    const now = performance.now();
    this.#absentSince ??= now;
    return now - this.#absentSince;
  }

  /** Our own time away says nothing about the other end, which may need as long again. */
  reconnected(): void {
    this.#absentSince = undefined;
    this.#heardAt = performance.now();
    this.probe();
  }

  /** Acknowledges what has arrived. Probes when an acknowledgement is overdue, or when `expecting` a frame in vain. */
  tick(now: number, expecting: boolean): void {
    // Silence while this process was blocked is not the other end's.
    if (this.#heardSinceTick || now - this.#tickedAt > 10 * PROBE_AFTER) this.#heardAt = now;
    this.#tickedAt = now;
    this.#heardSinceTick = false;
    if (this.#bytesToAcknowledge > 0) this.#sendEmptyPacket(Packet.ack);
    if (this.#unacknowledged.length > 0) this.#waitingSince ??= now;
    const since = Math.min(this.#waitingSince ?? now, expecting ? this.#heardAt : now);
    if (now - Math.max(since, this.#probedAt) >= PROBE_AFTER) this.probe();
  }

  /** Asks the other end what it has, which also mends any loss in this direction. */
  probe(): void {
    this.#probedAt = performance.now();
    this.#transmit();
    this.#sendEmptyPacket(Packet.probe, this.end.bounceSubject(0));
  }

  /** Tells the other end that this one is gone. */
  close(): void {
    this.#sendEmptyPacket(Packet.bye);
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
      const next = this.#unacknowledged.at(this.#transmitted - this.#acknowledged);
      if (!next) return;
      const { type, head, body, headers } = next;
      const number = this.#transmitted + 1;
      const start = [writePrefix(REUSED_PREFIX, type, number, this.#received), head];
      if (!this.transport.publishParts(this.subject, start, body, this.#bounceSubject(number), headers)) return;
      this.#transmitted = number;
      this.#everTransmitted = Math.max(this.#everTransmitted, number);
      next.cost = head.length + body.length + PACKET_COST;
      this.#bytesOnTheirWay += next.cost;
      this.#bytesToAcknowledge = 0;
    }
  }

  /** Packets that leave together arrive or bounce together. A reply subject costs time, so only the first has one. */
  #bounceSubject(packet: number): string | undefined {
    if (packet <= this.#everTransmitted || packet < this.#burstEnd) return undefined;
    const subject = this.end.bounceSubject(packet);
    if (subject === undefined) return undefined;
    this.#burstEnd = packet + MAX_BURST;
    void Promise.resolve().then(this.#endBurst);
    return subject;
  }

  #acknowledge(through: number): void {
    if (through <= this.#acknowledged || through > this.#everTransmitted) return;
    while (this.#acknowledged < through) {
      const done = this.#unacknowledged.shift() as OutgoingPacket;
      if (++this.#acknowledged <= this.#transmitted) this.#bytesOnTheirWay -= done.cost;
    }
    this.#transmitted = Math.max(this.#transmitted, through);
    if (this.#firstBounced !== undefined && this.#firstBounced <= through) this.#firstBounced = undefined;
    this.#waitingSince = undefined;
    this.#transmit();
    this.end.acknowledged?.();
  }

  #resend(): void {
    // A packet that went out twice may have arrived, even if one of its copies bounces.
    this.#resentThrough = this.#everTransmitted;
    this.#firstBounced = undefined;
    this.#transmitted = this.#acknowledged;
    this.#bytesOnTheirWay = 0;
    this.#transmit();
  }

  #receiveData(type: number, number: number, data: Uint8Array, message: Message): void {
    if (number !== this.#received + 1) {
      if (number <= this.#received) this.#bytesToAcknowledge += PACKET_COST;
      else if (!this.#askedForResend) this.#sendEmptyPacket(Packet.resend);
      return;
    }
    this.#received = number;
    this.#askedForResend = false;
    this.#bytesToAcknowledge += data.length + PACKET_COST;
    if (this.#bytesToAcknowledge >= ACK_AFTER_BYTES) this.#sendEmptyPacket(Packet.ack);
    const bytes = new Uint8Array(data.buffer, data.byteOffset + PREFIX, data.length - PREFIX);
    if (type === Packet.first) this.#beginFrame(bytes, headersOf(message));
    else if (type === Packet.void) this.#partial = undefined;
    else if (this.#partial) this.#continueFrame(bytes, type === Packet.last);
    else if (type === Packet.last) this.end.frame(bytes, headersOf(message), true);
  }

  #beginFrame(bytes: Uint8Array, headers: Headers | undefined): void {
    const size = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).readUInt32BE();
    const whole = size <= this.transport.limits.maxValueBytes + ENCODING_SLACK + HEAD_ROOM;
    this.#partial = { bytes: new Uint8Array(whole ? size : HEAD_ROOM), filled: 0, whole, headers };
    this.#continueFrame(bytes.subarray(4), false);
  }

  #continueFrame(bytes: Uint8Array, last: boolean): void {
    const partial = this.#partial;
    if (!partial) return;
    const fitting = bytes.subarray(0, partial.bytes.length - partial.filled);
    partial.bytes.set(fitting, partial.filled);
    partial.filled += fitting.length;
    if (!last) return;
    this.#partial = undefined;
    this.end.frame(partial.bytes.subarray(0, partial.filled), partial.headers, partial.whole);
  }

  #sendEmptyPacket(type: number, reply?: string): void {
    if (type === Packet.resend) this.#askedForResend = true;
    if (this.transport.publish(this.subject, emptyPacket(type, this.#transmitted, this.#received), reply))
      this.#bytesToAcknowledge = 0;
  }
}
