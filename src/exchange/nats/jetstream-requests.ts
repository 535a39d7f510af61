// The JetStream requests that Lyceum makes often. They cost less this way than through the client's own functions.
import { JetStreamApiCodes, JetStreamApiError, type StreamInfo } from "@nats-io/jetstream";
import type { MsgHdrs } from "@nats-io/transport-node";
import type { Transport } from "./transport.js";

/** How long JetStream gets to answer one try. */
export const REQUEST_TIMEOUT = 3000;

/** Nothing subscribes to a request's subject: its stream has no leader just now, or does not exist. */
export class NoResponder extends Error {}

export class JetStreamRequests {
  constructor(private readonly transport: Pick<Transport, "requests" | "apiPrefix">) {}

  /** Stores a message, and gives its sequence number. */
  async publish(subject: string, data: Uint8Array | undefined, headers: MsgHdrs): Promise<number> {
    const { seq } = await this.#ask<{ seq?: unknown }>(subject, data, headers);
    if (typeof seq !== "number") throw new Error("a write was answered by something other than a stream");
    return seq;
  }

  /** Deletes a message without overwriting its bytes. */
  async delete(stream: string, seq: number): Promise<boolean> {
    const query = JSON.stringify({ seq, no_erase: true });
    return (
      (await this.#ask<{ success?: unknown }>(`${this.transport.apiPrefix}.STREAM.MSG.DELETE.${stream}`, query))
        .success === true
    );
  }

  /** Any request of the JetStream API, such as `STREAM.INFO.NAME`, with its answer as it is. */
  api<T>(path: string, query: object): Promise<T> {
    return this.#ask(`${this.transport.apiPrefix}.${path}`, JSON.stringify(query));
  }

  /** The answer to a read of one message, or nothing if there is none. That is common, so it makes no error. */
  message<T>(stream: string, query: object): Promise<T | undefined> {
    const subject = `${this.transport.apiPrefix}.STREAM.MSG.GET.${stream}`;
    return this.#ask(subject, JSON.stringify(query), undefined, JetStreamApiCodes.NoMessageFound);
  }

  /** A stream's settings and state. While it has no leader a follower answers, and that counts as passing trouble. */
  async streamInfo(stream: string, query: object = {}): Promise<StreamInfo> {
    const info = await this.api<StreamInfo>(`STREAM.INFO.${stream}`, query);
    if (info.cluster && !info.cluster.leader) throw new Error(`the stream ${stream} has no leader`);
    return info;
  }

  /** Throws the server's error if a stream does not exist. It passes if that can't be found out just now. */
  async requireStream(stream: string): Promise<void> {
    await this.streamInfo(stream).catch((error) => {
      if (error instanceof JetStreamApiError && error.code === JetStreamApiCodes.StreamNotFound) throw error;
    });
  }

  /** An error with the code `nothing` gives `undefined`. */
  async #ask<T>(
    subject: string,
    data: Uint8Array | string | undefined,
    headers?: MsgHdrs,
    nothing?: number,
  ): Promise<T> {
    const message = await this.transport.requests.ask(subject, data, REQUEST_TIMEOUT, headers);
    if (message === "silent") throw new Error("timeout");
    if (message === "absent" || message.data.length === 0) throw new NoResponder(`no stream answers on ${subject}`);
    const answer = message.json<{ error?: ConstructorParameters<typeof JetStreamApiError>[0] }>();
    if (!answer.error) return answer as T;
    if (nothing !== undefined && answer.error.err_code === nothing) return undefined as T;
    throw new JetStreamApiError(answer.error);
  }
}
