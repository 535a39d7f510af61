// Sends requests and matches their answers, through one inbox.
//
// The client's own way makes a timer and an error with its stack for each request, even when it succeeds, and that is
// most of the request's cost. Here the transport's shared timer ends the waits, up to a tenth of a second late.
import type { Msg, MsgHdrs, NatsConnection, Subscription } from "@nats-io/transport-node";
import type { LyceumError } from "../../wire/errors.js";

/** Why a request got no answer: nobody subscribes to its subject, or whoever does stayed silent. */
export type NoAnswer = "absent" | "silent";

/** Has work to do a few times a second, from `startTicking` until `stopTicking`. */
export interface Ticker {
  tick(now: number): void;
}

export interface RequestServices {
  readonly connection: Pick<NatsConnection, "publish">;
  subscribe(subject: string, receive: (message: Msg) => void): Subscription;
  startTicking(ticker: Ticker): void;
  stopTicking(ticker: Ticker): void;
}

interface Request {
  subject: string;
  /** By `performance.now()`. */
  deadline: number;
  resolve(answer: Msg | NoAnswer): void;
  reject(error: unknown): void;
}

/** The status of a bounce: the server's notice that a message had no subscriber. */
export const NO_RESPONDERS = 503;

export class Requests implements Ticker {
  /** By reply subject. */
  readonly #open = new Map<string, Request>();
  #subscription: Subscription | undefined;
  #count = 0;

  constructor(
    private readonly services: RequestServices,
    private readonly inbox: string,
  ) {}

  /** It rejects if the request can't be sent, is denied, or is still open when the transport closes. */
  ask(subject: string, data: Uint8Array | string | undefined, timeout: number, headers?: MsgHdrs) {
    return new Promise<Msg | NoAnswer>((resolve, reject) => {
      if (!this.#subscription || this.#subscription.isClosed()) {
        this.#subscription = this.services.subscribe(`${this.inbox}.*`, (message) => this.#answered(message));
      }
      const reply = `${this.inbox}.${++this.#count}`;
      this.services.connection.publish(subject, data, { reply, headers });
      this.#open.set(reply, { subject, deadline: performance.now() + timeout, resolve, reject });
      this.services.startTicking(this);
    });
  }

  tick(now: number): void {
    for (const [reply, { deadline, resolve }] of this.#open) {
      if (now >= deadline && this.#open.delete(reply)) resolve("silent");
    }
    if (this.#open.size === 0) this.services.stopTicking(this);
  }

  /** Fails the requests that need a subject which the server has refused. */
  denied(denied: string, error: LyceumError): void {
    for (const [reply, { subject, reject }] of this.#open) {
      if ((denied === subject || denied === `${this.inbox}.*`) && this.#open.delete(reply)) reject(error);
    }
  }

  close(error: LyceumError): void {
    this.#subscription?.unsubscribe();
    for (const { reject } of this.#open.values()) reject(error);
    this.#open.clear();
  }

  #answered(message: Msg): void {
    const request = this.#open.get(message.subject);
    this.#open.delete(message.subject);
    request?.resolve(message.data.length === 0 && message.headers?.code === NO_RESPONDERS ? "absent" : message);
  }
}
