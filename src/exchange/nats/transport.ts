// The NATS connection as the rest of the exchange uses it, with one shared timer for all periodic work.
import {
  headers as createHeaders,
  createInbox,
  type Msg,
  type MsgHdrs,
  type NatsConnection,
  PermissionViolationError,
  type Subscription,
} from "@nats-io/transport-node";
import { inCleanContext } from "../../async/clean-context.js";
import { Deferred } from "../../async/deferred.js";
import { nextTurn, realTimers } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import type { Headers } from "../../wire/envelope.js";
import { LyceumError, messageOf } from "../../wire/errors.js";
import type { Limits } from "../../wire/limits.js";
import { eachHeader, publishQuickly } from "./fast-publish.js";
import { type NoAnswer, Requests, type Ticker } from "./requests.js";
import { isSubscriptionLimit, limitError, SubscriptionLimit } from "./subscription-limit.js";

export type { Msg as Message, NoAnswer, Subscription, Ticker };

/** Hears what happens to the connection. */
export interface TransportWatcher {
  disconnected?(): void;
  reconnected?(): void;
  /** The server has been away for all of `limits.outageGrace`, or the connection is closed for good. */
  failed?(error: LyceumError): void;
  /** The server has refused us the use of this subject, by its permissions or its limit of subscriptions. */
  denied?(subject: string, error: LyceumError): void;
}

const TICK = 100;
const MAX_PART = 512 * 1024;

/** One NATS connection: its state, and sending that never throws for a connection that is down. */
export class Transport {
  readonly #watchers = new Set<TransportWatcher>();
  /** "away" becomes "failed" after `limits.outageGrace`. A reconnect ends either of them, and "closed" is final. */
  #state: "connected" | "away" | "failed" | "closed" = "connected";
  /** Set exactly in the states "failed" and "closed". */
  #failure: LyceumError | undefined;
  /** Resolves when the state stops being "away". */
  #awayEnded = new Deferred();
  #outageTimer: NodeJS.Timeout | undefined;
  #maxPayload: number;
  readonly #tickers = new Set<Ticker>();
  #tickTimer: NodeJS.Timeout | undefined;
  readonly #closing = new AbortController();
  #statuses: ReturnType<NatsConnection["status"]> | undefined;
  readonly #subscriptionLimit: SubscriptionLimit;
  /** The server's reason for dropping the connection or refusing a new one, until it accepts one again. */
  #refusedFor: string | undefined;
  /** Where the subjects of JetStream's requests begin. */
  readonly apiPrefix: string;
  /** Unlike `request`, these don't wait for a connection. */
  readonly requests: Requests;

  /** `domain` is the JetStream domain that the user chose. */
  constructor(
    readonly connection: NatsConnection,
    readonly limits: Required<Limits>,
    readonly domain?: string,
  ) {
    this.#subscriptionLimit = new SubscriptionLimit(connection);
    this.requests = new Requests(this, this.newInbox());
    this.apiPrefix = domain === undefined ? "$JS.API" : `$JS.${domain}.API`;
    this.#maxPayload = connection.info?.max_payload ?? 1024 * 1024;
  }

  /** Begins to follow the connection's state. */
  start(): void {
    this.#statuses = this.connection.status();
    void this.#follow(this.#statuses);
  }

  get connected(): boolean {
    return this.#state === "connected";
  }

  /** Why nothing can be sent, once waiting for the server has been given up. */
  get failure(): LyceumError | undefined {
    return this.#failure && new LyceumError(this.#failure.code, this.#failure.message);
  }

  /** Aborts when the transport closes. */
  get signal(): AbortSignal {
    return this.#closing.signal;
  }

  /** The least time that a stop gives the server to store what it must. A cluster may have to elect a leader first. */
  get storeWait(): number {
    return this.connection.info?.cluster ? 30_000 : 5000;
  }

  get maxPayload(): number {
    return this.#maxPayload;
  }

  /** The most bytes of a value that go in one message. The rest is room for headers. */
  get partSize(): number {
    return Math.min(MAX_PART, this.#maxPayload >> 1);
  }

  /** Resolves when there is a connection, and rejects when waiting for one is given up. */
  async ready(): Promise<void> {
    while (this.#state === "away") await this.#awayEnded.promise;
    if (this.#failure) throw this.failure;
  }

  /** Whether the message was handed to the connection. It may still be lost. */
  publish(subject: string, data: Uint8Array | string, reply?: string, headers?: Headers): boolean {
    if (this.#state !== "connected") return false;
    try {
      this.connection.publish(subject, data, { reply, headers: headers && this.headers(headers) });
      return true;
    } catch (error) {
      if (!this.connection.isClosed() && !this.connection.isDraining()) report.unsent(error);
      return false;
    }
  }

  /** Publishes `start` followed by `body`, on subjects that are known to be ASCII. `start` may be reused at once. */
  publishParts(subject: string, start: Uint8Array[], body: Uint8Array, reply?: string, headers?: Headers): boolean {
    if (this.#state !== "connected") return false;
    if (publishQuickly(this.connection, subject, reply, headers, start, body)) return true;
    return this.publish(subject, Buffer.concat([...start, body]), reply, headers);
  }

  /** Context as NATS headers. What would not fit is left out, since telemetry must not fail a call. */
  headers(fields: Headers): MsgHdrs {
    const headers = createHeaders();
    let room = (this.#maxPayload >> 1) - 256;
    for (const name in fields) {
      const value = fields[name] as string;
      const size = name.length + Buffer.byteLength(value) + 4;
      if (size > room) continue;
      room -= size;
      headers.append(name, value);
    }
    return headers;
  }

  /** A reply subject that nobody else uses, under the prefix that this connection may listen on. */
  newInbox(): string {
    return createInbox((this.connection as { options?: { inboxPrefix?: string } }).options?.inboxPrefix);
  }

  /** If the server refuses the subscription, it is closed and the watchers hear of it. */
  subscribe(subject: string, receive: (message: Msg) => void, queue?: string): Subscription {
    const subscription = this.subscribeUnconfirmed(subject, receive, queue);
    this.#subscriptionLimit.follow(subscription);
    return subscription;
  }

  /** Costs less than `subscribe`. One that is past the server's limit stays open here, and gets no messages. */
  subscribeUnconfirmed(subject: string, receive: (message: Msg) => void, queue?: string): Subscription {
    if (this.#state === "closed") throw this.failure;
    return this.connection.subscribe(subject, {
      queue,
      callback: (error, message) => {
        if (error) return;
        try {
          receive(message);
        } catch (problem) {
          // Thrown into the client, it would close the connection of every agent here.
          report.malformed(problem);
        }
      },
    });
  }

  /** Subscribes, and waits until the server has accepted that. */
  async listen(subject: string, receive: (message: Msg) => void, queue?: string): Promise<Subscription> {
    const subscription = this.subscribe(subject, receive, queue);
    await this.connection.flush().catch(() => {});
    await nextTurn();
    this.checkAccepted(subscription);
    return subscription;
  }

  /** Makes a subscription again if it was closed for a refusal that may have been another's. Else it gives nothing. */
  retryIfDoubtful(subscription: Subscription, subscribe: () => Subscription): Promise<Subscription> | undefined {
    return this.#subscriptionLimit.retry(subscription, subscribe);
  }

  /** Throws the reason if the server has refused this subscription. That is known after any later round trip. */
  checkAccepted(subscription: Subscription): void {
    if (!subscription.isClosed() || this.connection.isClosed()) return;
    throw this.#subscriptionLimit.refusalOf(subscription) ?? denial("subscribe to", subscription.getSubject());
  }

  /** The error to give in place of making a subscription, if the server has just refused one for its limit. */
  get subscriptionRefusal(): LyceumError | undefined {
    return this.#subscriptionLimit.recentRefusal;
  }

  async request(subject: string, data: string, timeout: number, headers?: Headers): Promise<Msg | NoAnswer> {
    await this.ready();
    try {
      return await this.requests.ask(subject, data, timeout, headers && this.headers(headers));
    } catch (error) {
      if (error instanceof LyceumError) throw error;
      const message = `A request to NATS failed: ${messageOf(error)}.`;
      throw this.failure ?? new LyceumError("UNAVAILABLE", message, { cause: error });
    }
  }

  /** Tells the watcher what happens to the connection, until `unwatch`. */
  watch(watcher: TransportWatcher): void {
    this.#watchers.add(watcher);
  }

  unwatch(watcher: TransportWatcher): void {
    this.#watchers.delete(watcher);
  }

  startTicking(ticker: Ticker): void {
    if (this.#state === "closed") return;
    this.#tickers.add(ticker);
    // A timer keeps the context in which it was made, and with it the call and the agent that made it.
    this.#tickTimer ??= inCleanContext(() => realTimers.setInterval(() => this.#tick(), TICK).unref());
  }

  stopTicking(ticker: Ticker): void {
    this.#tickers.delete(ticker);
  }

  /** Stops using the connection. Closing it is up to its owner. */
  close(error = new LyceumError("CLOSED", "The manager is closed. Use a handle from an open one.")): void {
    if (this.#state === "closed") return;
    realTimers.clearInterval(this.#tickTimer);
    this.#fail("closed", error);
    this.requests.close(error);
    this.#closing.abort(error);
    // Ending the iteration would wait for the next status, and a borrowed connection may have none.
    (this.#statuses as { stop?(): void } | undefined)?.stop?.();
  }

  #tick(): void {
    const now = performance.now();
    for (const ticker of this.#tickers) ticker.tick(now);
    if (this.#tickers.size > 0) return;
    realTimers.clearInterval(this.#tickTimer);
    this.#tickTimer = undefined;
  }

  async #follow(statuses: ReturnType<NatsConnection["status"]>): Promise<void> {
    for await (const status of statuses) {
      if (this.#state === "closed") return;
      if (status.type === "disconnect") this.#disconnected();
      else if (status.type === "reconnect") this.#reconnected();
      else if (status.type === "error") this.#serverError(status.error);
    }
    if (this.#state === "closed") return;
    const reason = await this.connection.closed();
    const why = reason ? ` (${reason.message})` : "";
    this.close(new LyceumError("CLOSED", `The NATS connection was closed${why}. Connect again.`));
  }

  #serverError(error: Error): void {
    if (error instanceof PermissionViolationError) this.#denied(error.subject, asDenial(error) as LyceumError);
    else if (isSubscriptionLimit(error)) {
      report.refused(limitError().message);
      for (const each of this.#subscriptionLimit.refused()) this.#denied(each.getSubject(), limitError());
    } else if (error.message !== this.#refusedFor) {
      if (/auth|maximum.*connections/i.test(error.message)) this.#refusedFor = error.message;
      report.refused(error.message);
    }
  }

  #denied(subject: string, error: LyceumError): void {
    this.requests.denied(subject, error);
    for (const watcher of this.#watchers) watcher.denied?.(subject, error);
  }

  #disconnected(): void {
    if (this.#state !== "connected") return;
    this.#state = "away";
    this.#awayEnded = new Deferred();
    report.disconnected();
    const { outageGrace } = this.limits;
    this.#outageTimer = setTimeout(() => {
      const message = this.#refusedFor
        ? `The NATS server has refused the connection for ${outageGrace} ms (${this.#refusedFor}). Calls work again once it accepts it.`
        : `The NATS server has been away for ${outageGrace} ms. Calls work again once it is back.`;
      this.#fail("failed", new LyceumError("UNAVAILABLE", message));
    }, outageGrace);
    for (const watcher of this.#watchers) watcher.disconnected?.();
  }

  #reconnected(): void {
    // The client says it once more for each try that the server refused.
    if (this.#state === "connected") return;
    this.#refusedFor = undefined;
    this.#subscriptionLimit.reconnected();
    clearTimeout(this.#outageTimer);
    this.#state = "connected";
    this.#failure = undefined;
    this.#maxPayload = this.connection.info?.max_payload ?? this.#maxPayload;
    report.reconnected();
    for (const watcher of this.#watchers) watcher.reconnected?.();
    this.#awayEnded.resolve();
  }

  #fail(state: "failed" | "closed", error: LyceumError): void {
    clearTimeout(this.#outageTimer);
    this.#state = state;
    this.#failure = error;
    this.#awayEnded.resolve();
    for (const watcher of this.#watchers) watcher.failed?.(error);
  }
}

function denial(operation: string, subject: string): LyceumError {
  return new LyceumError(
    "UNAVAILABLE",
    `The NATS server denied permission to ${operation} ${subject}. Grant it to this user, or connect as another.`,
  );
}

/** The error for an operation that the server's permissions refused, if this is one. */
export function asDenial(error: unknown): LyceumError | undefined {
  const { operation, subject, name, cause } = (error ?? {}) as Partial<PermissionViolationError>;
  if (name !== "PermissionViolationError") return cause ? asDenial(cause) : undefined;
  return denial(operation === "publish" ? "publish to" : "subscribe to", String(subject));
}

/** A message's headers by their lower-case names, without the server's own. */
export function headersOf(message: Pick<Msg, "headers">): Headers | undefined {
  let headers: Headers | undefined;
  eachHeader(message, (name, value) => {
    const key = name.toLowerCase();
    if (key.startsWith("nats-") || key.startsWith("lyceum-")) return;
    headers ??= {};
    headers[key] = Object.hasOwn(headers, key) ? `${headers[key]},${value}` : value;
  });
  return headers;
}
