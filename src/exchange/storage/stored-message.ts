// A stored message, and how to read one from each kind of answer that the server gives.
import type { StoredMsg } from "@nats-io/jetstream";
import type { Headers } from "../../wire/envelope.js";
import { eachHeader } from "../nats/fast-publish.js";
import { headersOf, type Message } from "../nats/transport.js";
import { PARTS_HEADER, type Parts, partsIn } from "./parts.js";

/** A stored message. */
export interface StoredMessage {
  sequence: number;
  /** Empty when the message is in `parts`; `StreamStore.load` gives the bytes either way. */
  data: Uint8Array;
  headers: Headers | undefined;
  /** When the server stored it, in epoch milliseconds. */
  time: number;
  parts: Parts | undefined;
}

/** A message that the stream's leader gave. */
export function toStoredMessage({ seq, data, header, time }: StoredMsg): StoredMessage {
  const parts = partsIn(header.get(PARTS_HEADER));
  return { sequence: seq, data, headers: headersOf({ headers: header }), time: time.getTime(), parts };
}

/** An answer to a direct read, unless it is only a status. The server's headers follow the sender's, and so win. */
export function fromDirectRead(message: Message): StoredMessage | undefined {
  const entry: StoredMessage = {
    sequence: 0,
    data: message.data,
    headers: headersOf(message),
    time: 0,
    parts: undefined,
  };
  eachHeader(message, (name, value) => {
    if (name === "Nats-Sequence") entry.sequence = Number(value);
    else if (name === "Nats-Time-Stamp") entry.time = Date.parse(value);
    else if (name === PARTS_HEADER) entry.parts ??= partsIn(value);
  });
  return entry.sequence > 0 ? entry : undefined;
}

/** In a batch read, the sequence number of the answer before this one, or 0 for the first. */
export function predecessorOf(message: Message): number {
  let sequence = 0;
  eachHeader(message, (name, value) => {
    if (name === "Nats-Last-Sequence") sequence = Number(value);
  });
  return sequence;
}

/** The sequence number in the server's notice that it has stored a message, or 0 if this is no such notice. */
export function announcedSequence(message: Message): number {
  return (message.data.length === 0 && fromDirectRead(message)?.sequence) || 0;
}
