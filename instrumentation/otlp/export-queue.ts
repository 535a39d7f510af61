// The bounded queue of one signal for one OTLP receiver. It makes the batches, and counts what is not delivered.
import { realTimers } from "../../src/async/timers.js";
import { warnOfTelemetry } from "../../src/telemetry/logs/log-text.js";
import { exitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { RequestOutcome } from "./client.js";
import { destinationName, type OtlpDestination } from "./destinations.js";
import { OtlpExporter } from "./exporter.js";
import { exportFailure } from "./failure-advice.js";
import { countDelivery, countLoss } from "./losses.js";
import { partialSuccessIn } from "./serializers.js";

/** The most requests that are open at once, as a rule and during a flush. */
const MAX_REQUESTS = 4;
const MAX_FLUSH_REQUESTS = 16;
/** A flush that keeps making progress may take this many times the exit deadline. */
const MAX_DEADLINES_PER_FLUSH = 2.5;
/** What nginx takes by default, and a quarter of what a gRPC server does. A larger item is sent alone. */
const MAX_BATCH_BYTES = 2 ** 20;
/** A backend that finds even this too large has some other trouble, and smaller batches would only add to it. */
const LEAST_BATCH_BYTES = 2 ** 16;
/** Beyond this, the queue takes only small items. Those are bounded by their number. */
const MAX_QUEUE_BYTES = 2 ** 28;
const SMALL_ITEM_BYTES = 2048;

const PAST_DEADLINE = "it did not answer before the exit deadline, which LYCEUM_TELEMETRY_EXIT_TIMEOUT sets";
/** Why the telemetry for a backend is dropped when the end comes during its pause. */
export const PAUSED_AT_END = "it had asked for a pause that lasts beyond the end of the export";

/** What differs between the queues of the three signals. */
export interface QueueRules<Item> {
  /** The most items in the queue, and in a batch. */
  queue: number;
  batch: number;
  /** How many milliseconds a batch may wait for more items, and how many its delivery may take. */
  delay: number;
  timeout: number;
  /** What to do about a full queue. */
  whenFull: string;
  /** About how many bytes an item takes. */
  sizeOf(item: Item): number;
  /** How many losses some items count as, if not one each. */
  countOf?(items: Item[]): number;
  /** A batch in the form that the signal's exporter takes. */
  requestOf(items: Item[]): unknown;
}

/** It is emptied as its items are delivered or given up. */
interface Batch<Item> {
  items: Item[];
  bytes: number;
}

/**
 * Sends items in batches. It stands in for the SDK's batch processors, which have one request open at a time, cut
 * batches by number alone, flush without a deadline, and tell nobody what they drop.
 */
export class ExportQueue<Item> {
  readonly exporter: OtlpExporter;
  readonly rules: QueueRules<Item>;
  /** Closed batches, oldest first. An item is in just one of `#filling`, `#waiting` and `#sending`. */
  readonly #waiting: Batch<Item>[] = [];
  readonly #sending = new Set<Batch<Item>>();
  /** For each flush under way, what to call when a request has ended or a pause begins. */
  readonly #flushes = new Set<(delivered: boolean) => void>();
  #filling: Batch<Item> = { items: [], bytes: 0 };
  /** The items in `#filling` and `#waiting`, and their bytes. */
  #queued = 0;
  #queuedBytes = 0;
  /** It shrinks when the backend finds a batch too large. */
  #batchBytes = MAX_BATCH_BYTES;
  /** The losses to a full queue that are not yet counted. */
  #overflow = 0;
  /** Set while `#filling` has items. It closes that batch after the delay. */
  #timer: NodeJS.Timeout | undefined;
  /** Whether `#schedule` has a turn of the event loop pending. */
  #scheduled = false;
  /** Whether a warning that the backend sent with a full success has been shown. */
  #passedOnWarning = false;

  constructor(destination: OtlpDestination, rules: QueueRules<Item>) {
    this.exporter = new OtlpExporter(destination, () => this.#tellFlushes(false));
    this.rules = rules;
  }

  add(item: Item): void {
    const bytes = this.rules.sizeOf(item);
    if (this.#queued >= this.rules.queue || (bytes > SMALL_ITEM_BYTES && this.#queuedBytes + bytes > MAX_QUEUE_BYTES)) {
      if (this.#overflow === 0) queueMicrotask(() => this.#countOverflow());
      this.#overflow += this.#countOf([item]);
      return;
    }
    if (this.#filling.bytes + bytes > this.#batchBytes) this.#closeBatch();
    this.#queued++;
    this.#queuedBytes += bytes;
    this.#filling.bytes += bytes;
    if (this.#filling.items.push(item) >= this.rules.batch) this.#closeBatch();
    else this.#timer ??= realTimers.setTimeout(() => this.#closeBatch(), this.rules.delay).unref();
  }

  /**
   * Waits until what is here now has been sent, or the backend has made no progress for the exit deadline. It does
   * not wait for a pause that is known to last longer than that. It resolves with whether nothing of that is left.
   */
  flush(): Promise<boolean> {
    this.#closeBatch();
    const due = [...this.#sending, ...this.#waiting];
    const isDone = () => due.every(({ items }) => items.length === 0);
    const isOver = () => isDone() || this.exporter.pauseLeft > exitDeadline();
    if (isOver()) return Promise.resolve(isDone());
    return new Promise((resolve) => {
      const finish = () => {
        realTimers.clearTimeout(stalled);
        realTimers.clearTimeout(overdue);
        this.#flushes.delete(onProgress);
        resolve(isDone());
      };
      const onProgress = (delivered: boolean) => {
        if (delivered) stalled.refresh();
        if (isOver()) finish();
      };
      const stalled = realTimers.setTimeout(finish, exitDeadline());
      const overdue = realTimers.setTimeout(finish, exitDeadline() * MAX_DEADLINES_PER_FLUSH);
      this.#flushes.add(onProgress);
      this.#schedule();
    });
  }

  /** A last flush. If it is cut short, all that is left is lost. Otherwise what came meanwhile stays for the exit. */
  async drain(): Promise<void> {
    if (await this.exporter.withoutRetryWaits(() => this.flush())) return;
    const left = this.takeAll().flat();
    if (left.length === 0) return;
    this.lose(left, this.exporter.pauseLeft > 0 ? PAUSED_AT_END : PAST_DEADLINE);
    this.exporter.abort();
  }

  /** Gives up every item that is not known to have arrived, in batches. */
  takeAll(): Item[][] {
    this.#countOverflow();
    this.#closeBatch();
    const batches = [...this.#sending, ...this.#waiting.splice(0)];
    this.#sending.clear();
    this.#queued = 0;
    this.#queuedBytes = 0;
    const taken = batches.map((batch) => batch.items);
    for (const batch of batches) batch.items = [];
    this.#tellFlushes(false);
    return taken;
  }

  /** Counts items as lost at this destination. */
  lose(items: Item[], reason: string): void {
    this.#countLoss(this.#countOf(items), reason);
  }

  /** Counts what the outcome of a request with these items says is lost. */
  account(items: Item[], outcome: RequestOutcome): void {
    if (outcome.kind !== "accepted") return this.lose(items, exportFailure(outcome.error));
    const { destination } = this.exporter;
    const { rejected, message } = partialSuccessIn(outcome.answer, destination);
    if (rejected > 0) {
      const count = this.#countOf(items);
      const reason = `it rejected ${rejected} of ${count} in a request${message && `, saying "${message}"`}`;
      return this.#countLoss(Math.min(rejected, count), reason);
    }
    countDelivery(destinationName(destination));
    if (message === "" || this.#passedOnWarning) return;
    this.#passedOnWarning = true;
    warnOfTelemetry(`${destinationName(destination)} takes the ${destination.signal}, but warns: "${message}".`);
  }

  #countOf(items: Item[]): number {
    return this.rules.countOf?.(items) ?? items.length;
  }

  #countLoss(count: number, reason: string): void {
    const { destination } = this.exporter;
    countLoss(destinationName(destination), destination.signal, count, reason);
  }

  #tellFlushes(delivered: boolean): void {
    for (const onProgress of this.#flushes) onProgress(delivered);
  }

  #countOverflow(): void {
    if (this.#overflow === 0) return;
    const limit = `${this.rules.queue} items or ${MAX_QUEUE_BYTES / 2 ** 20} MiB`;
    this.#countLoss(this.#overflow, `the queue of ${limit} is full; ${this.rules.whenFull}`);
    this.#overflow = 0;
  }

  #closeBatch(): void {
    realTimers.clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#filling.items.length === 0) return;
    this.#waiting.push(this.#filling);
    this.#filling = { items: [], bytes: 0 };
    this.#schedule();
  }

  /** Sends in a later turn of the event loop, since encoding is slow and would delay the call that filled a batch. */
  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    realTimers.setImmediate(() => {
      this.#scheduled = false;
      while (this.#sending.size < (this.#flushes.size > 0 ? MAX_FLUSH_REQUESTS : MAX_REQUESTS)) {
        const batch = this.#waiting.shift();
        if (!batch) return;
        void this.#send(batch);
      }
    });
  }

  /** A batch goes in one request, unless the backend has turned out to take less than it holds. */
  async #send(batch: Batch<Item>): Promise<void> {
    this.#queued -= batch.items.length;
    this.#queuedBytes -= batch.bytes;
    this.#sending.add(batch);
    while (this.#sending.has(batch)) {
      const { items, bytes } = this.#startOf(batch);
      const outcome = await this.exporter.deliver(this.rules.requestOf(items), this.rules.timeout);
      if (!this.#sending.has(batch)) return;
      if (outcome.kind === "too large" && items.length > 1 && bytes > LEAST_BATCH_BYTES) {
        this.#batchBytes = Math.min(this.#batchBytes, Math.max(bytes / 2, LEAST_BATCH_BYTES));
        continue;
      }
      batch.items = batch.items.slice(items.length);
      batch.bytes -= bytes;
      if (batch.items.length === 0) this.#sending.delete(batch);
      this.account(items, outcome);
      this.#tellFlushes(outcome.kind === "accepted");
    }
    if (this.#waiting.length > 0) this.#schedule();
  }

  /** As much of a batch as one request may hold, and at least one item. */
  #startOf(batch: Batch<Item>): Batch<Item> {
    if (batch.bytes <= this.#batchBytes) return batch;
    const start: Batch<Item> = { items: [], bytes: 0 };
    for (const item of batch.items) {
      const bytes = this.rules.sizeOf(item);
      if (start.items.length > 0 && start.bytes + bytes > this.#batchBytes) break;
      start.items.push(item);
      start.bytes += bytes;
    }
    return start;
  }
}
