// A stored message, and how to read one from each kind of answer that the server gives.
import { MsgHdrsImpl } from "@nats-io/transport-node";
import type { Headers } from "../../wire/envelope.js";
import { eachHeader } from "../nats/fast-publish.js";
import { headersOf, type Message } from "../nats/transport.js";
import { PARTS_HEADER, type Parts, partsIn } from "./parts.js";

/** A stored message. */
export interface StoredMessage {
  subject: string;
  sequence: number;
  /** Empty when the message is in `parts`; `StreamStore.load` gives the bytes either way. */
  data: Uint8Array;
  headers: Headers | undefined;
  /** When the server stored it, in epoch milliseconds. */
  time: number;
  /** When this process read it, as `performance.now()` counts. */
  readAt: number;
  parts: Parts | undefined;
}

/** A message of a batch read. */
export interface BatchMessage extends StoredMessage {
  /** The name of the stream that sent it. */
  stream: string;
  /** The sequence number of the message before it in the batch, or 0 for the first. */
  predecessor: number;
}

/** A message in the leader's JSON. `hdrs` and `data` are in base64. */
export interface LeaderMessage {
  subject: string;
  seq: number;
  time: string;
  hdrs?: string;
  data?: string;
}

export function fromLeader({ subject, seq, time, hdrs, data = "" }: LeaderMessage): StoredMessage {
  const headers = hdrs ? MsgHdrsImpl.decode(Buffer.from(hdrs, "base64")) : undefined;
  return {
    subject,
    sequence: seq,
    // Copied, since a small Buffer shares its memory with others.
    data: new Uint8Array(Buffer.from(data, "base64")),
    headers: headersOf({ headers }),
    time: Date.parse(time),
    readAt: performance.now(),
    parts: headers && partsIn(headers.get(PARTS_HEADER)),
  };
}

/** An answer to a batch read, unless it is only a status. The server's headers follow the sender's, and so win. */
export function fromBatch(message: Message): BatchMessage | undefined {
  const entry: BatchMessage = {
    subject: "",
    sequence: 0,
    data: message.data,
    headers: headersOf(message),
    time: 0,
    readAt: performance.now(),
    parts: undefined,
    stream: "",
    predecessor: 0,
  };
  eachHeader(message, (name, value) => {
    if (name === "Nats-Sequence") entry.sequence = Number(value);
    else if (name === "Nats-Last-Sequence") entry.predecessor = Number(value);
    else if (name === "Nats-Time-Stamp") entry.time = Date.parse(value);
    else if (name === "Nats-Subject") entry.subject = value;
    else if (name === "Nats-Stream") entry.stream = value;
    else if (name === PARTS_HEADER) entry.parts ??= partsIn(value);
  });
  return entry.sequence > 0 ? entry : undefined;
}

/** What the server's notice says of a message that it has stored, if this is such a notice. */
export function announcedIn(message: Message): Pick<StoredMessage, "sequence" | "time"> | undefined {
  if (message.data.length > 0) return undefined;
  const announced = { sequence: 0, time: 0 };
  eachHeader(message, (name, value) => {
    if (name === "Nats-Sequence") announced.sequence = Number(value);
    else if (name === "Nats-Time-Stamp") announced.time = Date.parse(value);
  });
  return announced.sequence > 0 ? announced : undefined;
}
