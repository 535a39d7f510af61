// Stores a message that is too large for the server in parts. The message itself then only points to them.
import { PubHeaders } from "@nats-io/jetstream";
import type { MsgHdrs } from "@nats-io/transport-node";
import { hasCode } from "../../wire/errors.js";
import { malformed } from "../../wire/value-reader.js";
import type { JetStream } from "../nats/jetstream.js";
import { NoResponder } from "../nats/jetstream-requests.js";
import { randomName } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";

/** Where the parts of a large message are: under `key.0`, `key.1` and so on. */
export interface Parts {
  key: string;
  count: number;
  size: number;
}

/** The header by which a stored message points to its parts. */
export const PARTS_HEADER = "Lyceum-Parts";
const AT_ONCE = 8;

/** The parts that the value of that header names, if any. */
export function partsIn(header: string): Parts | undefined {
  const match = /^(part\.[\w%@:-]+\.\w+) (\d{1,9}) (\d{1,10})$/.exec(header);
  return match ? { key: match[1] as string, count: Number(match[2]), size: Number(match[3]) } : undefined;
}

/** Writes and reads large messages in parts, in the stream that holds the message itself. */
export class PartStore {
  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    /** The name of the stream, and the subject above its keys. */
    private readonly stream: { name: string; root: string },
  ) {}

  /** A key's second token names its owner. The parts go under it too, so that they can be removed with it. */
  async write(ownerKey: string, data: Uint8Array, ttl: number | undefined): Promise<Parts> {
    const size = this.transport.partSize;
    const key = `part.${ownerKey.split(".")[1]}.${randomName()}`;
    const parts = { key, count: Math.ceil(data.length / size), size: data.length };
    const headers = this.transport.headers(
      ttl === undefined ? {} : { [PubHeaders.MessageTTL]: `${Math.ceil(ttl / 1000) + 60}s` },
    );
    const { name, root } = this.stream;
    const put = (at: number) =>
      this.jetStream.run(({ requests }) =>
        requests
          .publish(this.#subject(key, at), data.subarray(at * size, (at + 1) * size), headers)
          .catch(async (error) => {
            if (error instanceof NoResponder) await requests.requireStream(name);
            throw error;
          }),
      );
    for (const group of groups(parts.count)) {
      const failure = (await Promise.allSettled(group.map(put))).find((each) => each.status === "rejected");
      if (!failure) continue;
      // The parts that did fit would keep the store full.
      if (hasCode(failure.reason, "OVERLOADED")) {
        await this.jetStream.run(({ manager }) => manager.streams.purge(name, { filter: `${root}.${key}.*` }));
      }
      throw failure.reason;
    }
    return parts;
  }

  /** Makes a message point to its parts. */
  mark(headers: MsgHdrs, { key, count, size }: Parts): void {
    headers.set(PARTS_HEADER, `${key} ${count} ${size}`);
  }

  async read({ key, count, size }: Parts): Promise<Uint8Array | undefined> {
    if (size > 2 ** 31) throw malformed("a stored message claims more than 2 GiB");
    const whole = new Uint8Array(size);
    let filled = 0;
    for (const group of groups(count)) {
      for (const piece of await Promise.all(group.map((at) => this.#piece(this.#subject(key, at))))) {
        if (!piece) return undefined;
        if (filled + piece.length > size) throw malformed("a stored message is larger than it claims");
        whole.set(piece, filled);
        filled += piece.length;
      }
    }
    return whole;
  }

  #piece(subject: string): Promise<Uint8Array | undefined> {
    const { name } = this.stream;
    const query = { last_by_subj: subject };
    // A part never changes, and its name is never used again, so any copy of the stream that has it will do. Only the
    // leader can say that there is none.
    return this.jetStream.run(async ({ manager }) => {
      const copy = await manager.direct.getMessage(name, query).catch(() => null);
      return (copy ?? (await manager.streams.getMessage(name, query)))?.data;
    });
  }

  #subject(key: string, at: number): string {
    return `${this.stream.root}.${key}.${at}`;
  }
}

function* groups(count: number): Generator<number[]> {
  for (let from = 0; from < count; from += AT_ONCE) {
    yield Array.from({ length: Math.min(AT_ONCE, count - from) }, (_, index) => from + index);
  }
}
