// Sends a copy of each export request to another OTLP/HTTP endpoint.
import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { backoffDelay } from "../../src/async/backoff.js";
import { counted } from "../layout/wording.js";

/** An export request as it arrived. */
export interface ForwardedRequest {
  signal: string;
  body: Buffer;
  type: string;
  gzipped: boolean;
  via: string | undefined;
}

const MAX_QUEUED_BYTES = 64 * 2 ** 20;
const MAX_QUEUED = 10_000;
const ATTEMPTS = 6;
const RETRY_BACKOFF = { first: 125, max: Number.POSITIVE_INFINITY, jitter: 2 };
const CLOSE_MS = 2000;

/** The statuses after which OTLP lets a sender try again. */
const RETRYABLE = new Set([429, 502, 503, 504]);

/** Passes requests on to another OTLP/HTTP endpoint, unchanged and in order, without ever holding up the sender. */
export class Forwarder {
  readonly #base: URL;
  readonly #headers: Headers;
  readonly #warn: (message: string) => void;
  /** Added to each request's Via header, so that one which comes back in a loop is recognised. */
  readonly #via = `1.1 lyceum-${randomUUID()}`;
  readonly #queue: ForwardedRequest[] = [];
  readonly #closed = new AbortController();
  /** The size of the queued bodies and of the one being sent. It never exceeds `MAX_QUEUED_BYTES`. */
  #bytes = 0;
  #dropped = 0;
  /** Set while the queue is being sent. Only one request is sent at a time, which keeps their order. */
  #draining: Promise<void> | undefined;

  constructor(endpoint: string, headers: Record<string, string> | undefined, warn: (message: string) => void) {
    const base = URL.canParse(endpoint) ? new URL(endpoint) : undefined;
    if (!base || !/^https?:$/.test(base.protocol) || base.username || base.password) {
      throw new TypeError(
        "The endpoint to forward to must be an http or https URL with no credentials in it, such as http://localhost:4318.",
      );
    }
    this.#base = base;
    this.#headers = new Headers(headers);
    this.#warn = warn;
  }

  send(request: ForwardedRequest): void {
    if (request.via?.includes(this.#via)) this.#drop("it leads back to this collector");
    else if (this.#bytes + request.body.length > MAX_QUEUED_BYTES || this.#queue.length >= MAX_QUEUED) {
      this.#drop("it is not keeping up");
    } else {
      this.#queue.push(request);
      this.#bytes += request.body.length;
      this.#draining ??= this.#drain();
    }
  }

  /** Sends what is waiting, within a short deadline, and reports what never got there. */
  async close(): Promise<void> {
    const deadline = setTimeout(() => this.#closed.abort(), CLOSE_MS);
    await this.#draining;
    clearTimeout(deadline);
    if (this.#dropped > 0) this.#warn(`Did not forward ${counted(this.#dropped, "request")} to ${this.#base.origin}.`);
  }

  async #drain(): Promise<void> {
    for (let request = this.#queue.shift(); request; request = this.#queue.shift()) {
      const failure = await this.#deliver(request);
      if (failure) this.#drop(failure);
      this.#bytes -= request.body.length;
    }
    this.#draining = undefined;
  }

  /** Gives the reason if the request did not get there. */
  async #deliver({ signal, body, type, gzipped, via }: ForwardedRequest): Promise<string | undefined> {
    const url = new URL(this.#base);
    url.pathname = `${url.pathname.replace(/\/$/, "")}/v1/${signal}`;
    const headers = new Headers(this.#headers);
    headers.set("content-type", type);
    headers.set("via", via ? `${via}, ${this.#via}` : this.#via);
    if (gzipped) headers.set("content-encoding", "gzip");
    const closed = this.#closed.signal;
    let failure = "it did not answer in time";
    for (let attempt = 1; attempt <= ATTEMPTS && !closed.aborted; attempt++) {
      let pause = backoffDelay(RETRY_BACKOFF, attempt - 1);
      const stop = new AbortController();
      const abort = () => stop.abort();
      const timer = setTimeout(abort, 10_000);
      closed.addEventListener("abort", abort);
      try {
        const response = await fetch(url, { method: "POST", headers, body, redirect: "manual", signal: stop.signal });
        await response.body?.cancel();
        if (response.ok) return undefined;
        failure = `it answered ${response.status} to /v1/${signal}`;
        if (!RETRYABLE.has(response.status)) break;
        pause = Math.min(30_000, Number(response.headers.get("retry-after")) * 1000) || pause;
      } catch (error) {
        const cause = (error as Error).cause as NodeJS.ErrnoException | undefined;
        if (cause) failure = `it can't be reached (${cause.code ?? cause.message})`;
      } finally {
        clearTimeout(timer);
        closed.removeEventListener("abort", abort);
      }
      if (attempt < ATTEMPTS) await delay(pause, undefined, { signal: closed }).catch(() => {});
    }
    return failure;
  }

  #drop(reason: string): void {
    this.#dropped++;
    this.#warn(`Can't forward to ${this.#base.origin}: ${reason}.`);
  }
}
