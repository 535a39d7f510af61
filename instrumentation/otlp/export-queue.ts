// The bounded queue of spans or log records for one OTLP receiver, and the advice to give when an export fails.

import { exitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import { publicUrl } from "../../src/telemetry/setup/host-policy.js";
import { countVariable } from "../environment.js";
import type { OtlpDestination } from "./destinations.js";
import { OtlpExporter } from "./exporter.js";
import { countDelivery, countLoss, describeFailure } from "./losses.js";

const DEFAULTS = { queue: 65_536, batch: 512, delay: 1000, timeout: 30_000 };
/** The most requests that are open at once. */
const MAX_REQUESTS = 4;
/** A flush opens more requests at once, but stays under the exporter's limit of 30. */
const MAX_FLUSH_REQUESTS = 16;
/** A flush that keeps making progress may take this many times the exit deadline. */
const MAX_DEADLINES_PER_FLUSH = 2.5;

/** Why a last flush left something behind. */
export const PAST_DEADLINE = "it did not answer before the exit deadline, which LYCEUM_TELEMETRY_EXIT_TIMEOUT sets";

/** The name of a destination in warnings: one for all three signals. */
export function destinationName(destination: OtlpDestination): string {
  return publicUrl(destination.url).replace(/\/v1\/(traces|logs|metrics)$/, "");
}

const ADVICE: [sign: RegExp, advice: string][] = [
  [/^(HTTP 40[13]|16 UNAUTHENTICATED|7 PERMISSION_DENIED)/, "check the credentials in OTEL_EXPORTER_OTLP_HEADERS"],
  [
    /^(HTTP 40[45]|12 UNIMPLEMENTED)/,
    "check the endpoint's path; OTEL_LOGS_EXPORTER=none and the like turn off a signal that it does not take",
  ],
  [/wrong version number|packet length too long/, "it seems not to use TLS, so try http:// in the endpoint"],
  [
    /certificate|\bENOENT\b|\b(SSL|PEM) routines/i,
    "check OTEL_EXPORTER_OTLP_CERTIFICATE, and the client's certificate and key if it asks for one",
  ],
  [/Parse Error|Protocol error/, "check OTEL_EXPORTER_OTLP_PROTOCOL: gRPC is usually on port 4317, and HTTP on 4318"],
];

/** Why an export failed, and what to do about it. */
export function exportFailure(error: unknown): string {
  const failure = describeFailure(error);
  const advice = ADVICE.find(([sign]) => sign.test(failure))?.[1];
  return `${failure}; ${advice ?? "check that an OTLP receiver runs there, or turn export off with endpoint: false"}`;
}

/**
 * Sends spans or log records in batches. It stands in for the SDK's batch processors, which have one request open
 * at a time, flush without a deadline, and tell nobody what they drop.
 */
export class ExportQueue<Item> {
  readonly destination: OtlpDestination;
  readonly exporter: OtlpExporter;
  readonly #limits: typeof DEFAULTS;
  /** Closed batches, oldest first. An item is in just one of `#filling`, `#waiting` and `#sending`. */
  readonly #waiting: Item[][] = [];
  readonly #sending = new Set<Item[]>();
  /** For each flush under way, what to call when a request ends. */
  readonly #flushes = new Set<(delivered: boolean) => void>();
  #filling: Item[] = [];
  /** The items in `#filling` and `#waiting`. Never more than the limit of the queue. */
  #queued = 0;
  /** Items that the full queue refused, and that are not yet counted as lost. */
  #overflow = 0;
  /** Set while `#filling` has items. It closes that batch after the delay. */
  #timer: NodeJS.Timeout | undefined;
  /** Whether `#schedule` has a turn of the event loop pending. */
  #scheduled = false;

  constructor(destination: OtlpDestination) {
    const prefix = destination.signal === "traces" ? "OTEL_BSP" : "OTEL_BLRP";
    const queue = countVariable(`${prefix}_MAX_QUEUE_SIZE`) ?? DEFAULTS.queue;
    this.#limits = {
      queue,
      batch: Math.min(queue, countVariable(`${prefix}_MAX_EXPORT_BATCH_SIZE`) ?? DEFAULTS.batch),
      delay: countVariable(`${prefix}_SCHEDULE_DELAY`, 0) ?? DEFAULTS.delay,
      timeout: countVariable(`${prefix}_EXPORT_TIMEOUT`) ?? DEFAULTS.timeout,
    };
    this.destination = destination;
    this.exporter = new OtlpExporter(destination);
  }

  add(item: Item): void {
    if (this.#queued >= this.#limits.queue) {
      if (this.#overflow++ === 0) queueMicrotask(() => this.#countOverflow());
      return;
    }
    this.#queued++;
    if (this.#filling.push(item) >= this.#limits.batch) this.#closeBatch();
    else this.#timer ??= setTimeout(() => this.#closeBatch(), this.#limits.delay).unref();
  }

  /** Waits until what is here now has been sent, or the backend has made no progress for the exit deadline. */
  flush(): Promise<void> {
    this.#closeBatch();
    const due = [...this.#sending, ...this.#waiting];
    if (due.length === 0) return Promise.resolve();
    return new Promise((resolve) => {
      const finish = () => {
        clearTimeout(stalled);
        clearTimeout(overdue);
        this.#flushes.delete(onRequestEnd);
        resolve();
      };
      const onRequestEnd = (delivered: boolean) => {
        if (delivered) stalled.refresh();
        if (!due.some((batch) => this.#sending.has(batch) || this.#waiting.includes(batch))) finish();
      };
      const stalled = setTimeout(finish, exitDeadline());
      const overdue = setTimeout(finish, exitDeadline() * MAX_DEADLINES_PER_FLUSH);
      this.#flushes.add(onRequestEnd);
      this.#schedule();
    });
  }

  /** A last flush. What it leaves is counted as lost. */
  async drain(): Promise<void> {
    await this.exporter.withoutRetryWaits(() => this.flush());
    const left = this.takeAll().flat().length;
    if (left === 0) return;
    this.lose(left, PAST_DEADLINE);
    this.exporter.abort();
  }

  /** Gives up every batch that is not known to have arrived. */
  takeAll(): Item[][] {
    this.#countOverflow();
    this.#closeBatch();
    const batches = [...this.#sending, ...this.#waiting.splice(0)];
    this.#sending.clear();
    this.#queued = 0;
    return batches;
  }

  /** Counts items as lost at this destination. */
  lose(count: number, reason: string): void {
    countLoss(destinationName(this.destination), this.destination.signal, count, reason);
  }

  #countOverflow(): void {
    if (this.#overflow === 0) return;
    const name = `OTEL_${this.destination.signal === "traces" ? "BSP" : "BLRP"}_MAX_QUEUE_SIZE`;
    this.lose(
      this.#overflow,
      `the queue of ${this.#limits.queue} is full; check the receiver, sample, or raise ${name}`,
    );
    this.#overflow = 0;
  }

  #closeBatch(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#filling.length === 0) return;
    this.#waiting.push(this.#filling);
    this.#filling = [];
    this.#schedule();
  }

  /** Sends in a later turn of the event loop, since encoding is slow and would delay the call that filled a batch. */
  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      while (this.#sending.size < (this.#flushes.size > 0 ? MAX_FLUSH_REQUESTS : MAX_REQUESTS)) {
        const batch = this.#waiting.shift();
        if (!batch) return;
        this.#send(batch);
      }
    });
  }

  #send(batch: Item[]): void {
    this.#queued -= batch.length;
    this.#sending.add(batch);
    const settle = (failure: unknown) => {
      clearTimeout(timeout);
      if (!this.#sending.delete(batch)) return;
      if (failure === undefined) countDelivery(destinationName(this.destination));
      else this.lose(batch.length, exportFailure(failure));
      for (const onRequestEnd of this.#flushes) onRequestEnd(failure === undefined);
      if (this.#waiting.length > 0) this.#schedule();
    };
    const timeout = setTimeout(settle, this.#limits.timeout, "the export timed out").unref();
    this.exporter.export(batch).then(settle);
  }
}
