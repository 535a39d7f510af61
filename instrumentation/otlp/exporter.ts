// Delivers requests to one OTLP receiver by OTLP's rules: it repeats those that may yet succeed, waits longer each time,
// and sends nothing during a pause that the backend asked for. None of its waits keeps the process alive.
import { type Backoff, backoffDelay } from "../../src/async/backoff.js";
import { MAX_DELAY, onAbort, realTimers } from "../../src/async/timers.js";
import { warnOfTelemetry } from "../../src/telemetry/logs/log-text.js";
import type { OtlpClient, RequestOutcome } from "./client.js";
import { destinationName, type OtlpDestination } from "./destinations.js";
import { GrpcClient } from "./grpc-client.js";
import { HttpClient } from "./http-client.js";
import { describeFailure } from "./losses.js";
import { type RequestSettings, requestSettings } from "./request-settings.js";
import type { Serializer } from "./serializers.js";

const RETRY_BACKOFF: Backoff = { first: 200, max: 5000, jitter: 0.5 };
const TIMED_OUT: RequestOutcome = { kind: "unreachable", error: "the export timed out" };

/** A time in which a backend takes nothing, which it may prolong. The times are those of `performance.now()`. */
interface Pause {
  from: number;
  until: number;
  warned: boolean;
}

/** By the name of the backend, since a pause holds for all its signals. Deleted when it takes a request again. */
const pauses = new Map<string, Pause>();

/** A client for a destination. A `serializer` takes the place of the destination's own. */
export function createClient(to: OtlpDestination, settings: RequestSettings, serializer?: Serializer): OtlpClient {
  return new (to.protocol === "grpc" ? GrpcClient : HttpClient)(to, settings, serializer);
}

export class OtlpExporter {
  readonly #backend: string;
  #destination: OtlpDestination;
  #settings: RequestSettings;
  /** The clients that have no request under way, all made with the present settings. */
  readonly #idle: OtlpClient[] = [];
  /** Aborted to give up the deliveries under way, and then replaced. */
  #deliveries = new AbortController();
  /** Aborted during a last flush, when nobody should wait for an unreachable backend, and then replaced. */
  #patience = new AbortController();

  /** `onPause` is called when this exporter starts to wait for a pause. */
  constructor(
    destination: OtlpDestination,
    private readonly onPause: () => void,
  ) {
    this.#backend = destinationName(destination);
    this.#destination = destination;
    this.#settings = requestSettings(destination);
  }

  get destination(): OtlpDestination {
    return this.#destination;
  }

  /** How many milliseconds are left of the pause that the backend asked for, or 0. */
  get pauseLeft(): number {
    return Math.max(0, (pauses.get(this.#backend)?.until ?? 0) - performance.now());
  }

  /** Later requests carry these headers in place of the destination's. */
  setHeaders(headers: OtlpDestination["headers"]): void {
    if (JSON.stringify(headers) === JSON.stringify(this.#destination.headers)) return;
    this.#destination = { ...this.#destination, headers };
    this.#settings = requestSettings(this.#destination);
    this.#closeIdleClients();
  }

  /**
   * Tries until the request has a final outcome or its time is up, and gives the last outcome. The time is the shorter
   * of `timeout` and the settings'. It starts again after a pause, so that obeying the backend loses nothing.
   */
  async deliver(request: unknown, timeout: number): Promise<RequestOutcome> {
    const { signal } = this.#deliveries;
    const allowed = Math.min(timeout, this.#settings.timeout);
    let deadline = performance.now() + allowed;
    for (let retries = 0; ; retries++) {
      while (this.pauseLeft > 0 && !signal.aborted) {
        this.onPause();
        await sleep(this.pauseLeft, [signal]);
        deadline = performance.now() + allowed;
      }
      if (signal.aborted) return TIMED_OUT;
      const impatient = this.#patience.signal;
      const lastTry = impatient.aborted;
      const outcome = await this.#send(request, deadline - performance.now(), signal);
      if (outcome.kind === "accepted" && this.pauseLeft === 0) pauses.delete(this.#backend);
      if (outcome.kind !== "busy" && outcome.kind !== "unreachable") return outcome;
      const wait = backoffDelay(RETRY_BACKOFF, retries);
      if (outcome.kind === "busy" && outcome.pause > 0) {
        // A backend that keeps asking for a tiny pause still gets longer and longer ones.
        this.#pause(Math.max(outcome.pause, wait), allowed, outcome.error);
      } else if (performance.now() + wait > deadline || (outcome.kind === "unreachable" && lastTry)) {
        return outcome;
      } else {
        await sleep(wait, outcome.kind === "busy" ? [signal] : [signal, impatient]);
      }
    }
  }

  /** Until `last` settles, an unreachable backend gets one more try at once, and is not waited for. */
  async withoutRetryWaits<Result>(last: () => Promise<Result>): Promise<Result> {
    this.#patience.abort();
    const result = await last();
    this.#patience = new AbortController();
    return result;
  }

  /** Gives up the deliveries under way, and closes the connections. A later delivery opens new ones. */
  abort(): void {
    this.#deliveries.abort();
    this.#deliveries = new AbortController();
    this.#closeIdleClients();
  }

  async #send(request: unknown, timeout: number, signal: AbortSignal): Promise<RequestOutcome> {
    const settings = this.#settings;
    let client: OtlpClient;
    try {
      client = this.#idle.pop() ?? createClient(this.#destination, settings);
    } catch (error) {
      return { kind: "refused", error };
    }
    const sent = client.send(request);
    const ended = new AbortController();
    const outcome = await Promise.race([sent, sleep(timeout, [signal, ended.signal])]);
    ended.abort(null);
    if (outcome && settings === this.#settings && !signal.aborted) this.#idle.push(client);
    else client.close();
    return outcome ?? TIMED_OUT;
  }

  /** Starts or prolongs the backend's pause. One that lasts longer than an export may take gets a warning. */
  #pause(length: number, usual: number, error: unknown): void {
    const now = performance.now();
    const pause = pauses.get(this.#backend) ?? { from: now, until: now, warned: false };
    pauses.set(this.#backend, pause);
    pause.until = Math.max(pause.until, now + length);
    if (pause.warned || pause.until - pause.from <= usual) return;
    pause.warned = true;
    warnOfTelemetry(
      `${this.#backend} asks for a pause (${describeFailure(error)}), now of ${Math.ceil(length / 1000)} s. ` +
        "Its telemetry waits in the queue. If this goes on, sample, or raise the backend's quota.",
    );
  }

  #closeIdleClients(): void {
    for (const client of this.#idle.splice(0)) client.close();
  }
}

/** Resolves after a delay or when any of the signals aborts. */
function sleep(ms: number, signals: AbortSignal[]): Promise<undefined> {
  return new Promise((resolve) => {
    const end = () => {
      realTimers.clearTimeout(timer);
      for (const stop of listeners) stop();
      resolve(undefined);
    };
    const delay = signals.some((signal) => signal.aborted) ? 1 : Math.min(Math.max(Math.ceil(ms), 1), MAX_DELAY);
    const timer = realTimers.setTimeout(end, delay).unref();
    const listeners = signals.map((signal) => onAbort(signal, end));
  });
}
