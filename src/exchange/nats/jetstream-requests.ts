// A quicker way to make JetStream requests.
import { JetStreamApiCodes, JetStreamApiError, type StreamInfo } from "@nats-io/jetstream";
import type { MsgHdrs } from "@nats-io/transport-node";
import type { LyceumError } from "../../wire/errors.js";
import type { Message, Subscription, Ticker, Transport, TransportWatcher } from "./transport.js";

/** How long JetStream gets to answer one try. */
export const REQUEST_TIMEOUT = 3000;

/** Nothing subscribes to a request's subject: its stream has no leader just now, or does not exist. */
export class NoResponder extends Error {}

interface Request {
  subject: string;
  madeAt: number;
  resolve(answer: never): void;
  reject(error: unknown): void;
}

/**
 * Sends requests through one inbox. The client's own way makes a timer and an error with its stack for each, even when
 * it succeeds, and that is most of the request's cost.
 */
export class JetStreamRequests implements Ticker, TransportWatcher {
  readonly #inbox: string;
  /** By reply subject, oldest first. */
  readonly #open = new Map<string, Request>();
  #subscription: Subscription | undefined;
  #count = 0;

  constructor(private readonly transport: Transport) {
    this.#inbox = transport.newInbox();
  }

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

  tick(now: number): void {
    for (const [reply, { madeAt, reject }] of this.#open) {
      if (now - madeAt < REQUEST_TIMEOUT) return;
      this.#open.delete(reply);
      reject(new Error("timeout"));
    }
    this.transport.stopTicking(this);
  }

  failed({ code }: LyceumError): void {
    if (code === "CLOSED") this.#subscription?.unsubscribe();
  }

  denied(denied: string, error: LyceumError): void {
    for (const [reply, { subject, reject }] of this.#open) {
      if (denied !== subject && denied !== `${this.#inbox}.*`) continue;
      this.#open.delete(reply);
      reject(error);
    }
  }

  #ask<T>(subject: string, data: Uint8Array | string | undefined, headers?: MsgHdrs): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.#subscription || this.#subscription.isClosed()) {
        this.#subscription = this.transport.subscribe(`${this.#inbox}.*`, (message) => this.#answered(message));
      }
      const reply = `${this.#inbox}.${++this.#count}`;
      this.transport.connection.publish(subject, data, { reply, headers });
      this.#open.set(reply, { subject, madeAt: performance.now(), resolve, reject });
      this.transport.startTicking(this);
    });
  }

  #answered(message: Message): void {
    const request = this.#open.get(message.subject);
    if (!request) return;
    this.#open.delete(message.subject);
    try {
      if (message.data.length === 0) throw new NoResponder(`no stream answers on ${request.subject}`);
      const answer = message.json<{ error?: ConstructorParameters<typeof JetStreamApiError>[0] }>();
      if (answer.error) throw new JetStreamApiError(answer.error);
      request.resolve(answer as never);
    } catch (error) {
      request.reject(error);
    }
  }
}
