// Publishes messages and reads their headers more quickly than the NATS client does.
//
// The client's public way makes several strings and buffers for each message, and takes a quarter of a call's time.
// This file goes one level below it, in the one version of the client that the package pins. A borrowed connection of
// any other version takes the public way.
import { type Msg, MsgImpl, type NatsConnection, NatsConnectionImpl } from "@nats-io/transport-node";
import type { Headers } from "../../wire/envelope.js";

/** A body above this size is not copied into its command. */
const MAX_COPIED = 2048;
const LINE_END = Buffer.from("\r\n");
const FIRST_LINE = "NATS/1.0\r\n";

/** Publishes `start` followed by `body`. False if the client itself must do that, or refuse it. */
export function publishQuickly(
  connection: NatsConnection,
  subject: string,
  reply: string | undefined,
  headers: Headers | undefined,
  start: Uint8Array[],
  body: Uint8Array,
): boolean {
  if (!(connection instanceof NatsConnectionImpl)) return false;
  const { protocol } = connection;
  if (protocol.noMorePublishing || protocol.isClosed()) return false;
  // The client's own WebSocket sends all the memory that a command lies in, and here that is Node's pool of buffers.
  if (protocol.transport.lang !== "nats.js") return false;

  let block = "";
  for (const name in headers) block += `${name}: ${headers[name]}\r\n`;
  if (block) block = `${FIRST_LINE}${block}\r\n`;
  let size = block.length + body.length;
  for (const part of start) size += part.length;
  // Headers that are not ASCII, or leave too little room, are rare.
  if (block && (Buffer.byteLength(block) !== block.length || size > (protocol.info?.max_payload ?? 0))) return false;

  const to = reply ? `${subject} ${reply}` : subject;
  const line = block ? `HPUB ${to} ${block.length} ${size}\r\n${block}` : `PUB ${to} ${size}\r\n`;
  const apart = body.length > MAX_COPIED;
  const command = Buffer.allocUnsafe(line.length + size - block.length + (apart ? -body.length : LINE_END.length));
  let at = command.write(line, "latin1");
  for (const part of start) at = put(command, part, at);
  protocol.outMsgs++;
  protocol.outBytes += size;
  if (apart) protocol.sendCommand(command, body, LINE_END);
  else {
    put(command, LINE_END, put(command, body, at));
    protocol.sendCommand(command);
  }
  return true;
}

/** For a few bytes a loop is quicker than `set`. */
function put(target: Uint8Array, part: Uint8Array, at: number): number {
  const { length } = part;
  if (length > 16) target.set(part, at);
  else for (let index = 0; index < length; index++) target[at + index] = part[index] as number;
  return at + length;
}

/** The name and the value of each of a message's headers. */
export function eachHeader(message: Pick<Msg, "headers">, take: (name: string, value: string) => void): void {
  if (!(message instanceof MsgImpl && Buffer.isBuffer(message._rdata))) {
    for (const [name, values] of message.headers ?? []) for (const value of values) take(name, value);
    return;
  }
  if (message._msg.hdr < 0) return;
  const block = message._rdata.toString("utf8", 0, message._msg.hdr);
  for (let from = block.indexOf("\n") + 1, to = 0; from > 0 && from < block.length; from = to + 1) {
    to = block.indexOf("\n", from);
    const colon = block.indexOf(":", from);
    if (colon > from && colon < to) take(block.slice(from, colon), block.slice(colon + 1, to).trim());
  }
}
