// The bytes of a channel's packets. They are part of the wire format.
import type { Message } from "../nats/transport.js";

/** A packet is one NATS message: its type, its number and the last number received (48 bits each), then data. */
export const Packet = {
  /** A whole frame, or the last part of one. */
  last: 1,
  /** The first part of a frame. Its data begins with the frame's size in 32 bits. */
  first: 2,
  middle: 3,
  /** Sent instead of a last packet: the frame was withdrawn. */
  void: 4,
  ack: 5,
  /** Asks for an ack. Its number is the last one sent, so the other end can tell whether it missed any. */
  probe: 6,
  /** Asks for every packet after the last one received. */
  resend: 7,
  /** The sender has closed its end. */
  bye: 8,
} as const;

/** The size of what comes before the data. */
export const PREFIX = 13;

/** The packet that tells the other end of an unknown channel to give it up. */
export const BYE = emptyPacket(Packet.bye, 0, 0);

/** Whether a packet on a channel that this end does not know can begin one, or must be answered with a bye. */
export function opensChannel({ data }: Message): boolean {
  return data.length >= PREFIX && data[0] !== Packet.bye && receivedIn(data) === 0;
}

/** Whether this packet says goodbye, and so needs no goodbye in return. */
export function isBye({ data }: Message): boolean {
  return data[0] === Packet.bye;
}

/** A packet's own number. */
export function numberIn(packet: Uint8Array): number {
  return read48(packet, 1);
}

/** The number of the last packet that its sender had received. */
export function receivedIn(packet: Uint8Array): number {
  return read48(packet, 7);
}

/** A packet with no data. */
export function emptyPacket(type: number, number: number, received: number): Uint8Array {
  return writePrefix(new Uint8Array(PREFIX), type, number, received);
}

/** Writes the start of a packet into `bytes`, and gives them. */
export function writePrefix(bytes: Uint8Array, type: number, number: number, received: number): Uint8Array {
  bytes[0] = type;
  write48(bytes, 1, number);
  write48(bytes, 7, received);
  return bytes;
}

function read48(bytes: Uint8Array, at: number): number {
  let value = 0;
  for (let index = at; index < at + 6; index++) value = value * 256 + (bytes[index] as number);
  return value;
}

function write48(bytes: Uint8Array, at: number, value: number): void {
  const high = Math.floor(value / 2 ** 24);
  for (let index = 0, shift = 16; index < 3; index++, shift -= 8) {
    bytes[at + index] = high >>> shift;
    bytes[at + 3 + index] = value >>> shift;
  }
}
