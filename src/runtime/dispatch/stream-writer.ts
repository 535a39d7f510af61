// Sends the items of a streaming action. The reader gives "credit" for more items as it reads, so a slow one pauses it.
import { Readable } from "node:stream";
import { types } from "node:util";
import { Deferred } from "../../async/deferred.js";
import { nextTurn, onAbort, realTimers } from "../../async/timers.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import { FIRST_CREDIT } from "../../wire/envelope.js";
import { encodeValue } from "../../wire/value-writer.js";

/** Items that follow each other faster than this share a message. A slower one leaves at once. */
const BURST_MS = 0.2;
const MAX_BATCH = 256;
const MAX_BATCH_BYTES = 128 * 1024;

/** Whether an action's result is a stream. */
export function isStream(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === "object" && value !== null && Symbol.asyncIterator in value;
}

/** An abort ends a source that is waiting for its next item. Only a generator can't be interrupted so. */
async function* interruptible(source: AsyncIterable<unknown>, signal: AbortSignal): AsyncGenerator<unknown> {
  const piped = source instanceof ReadableStream ? source.pipeThrough(new TransformStream(), { signal }) : source;
  const items = piped[Symbol.asyncIterator]();
  let isOver = false;
  const close = async () => {
    if (isOver) return;
    isOver = true;
    if (source instanceof Readable) source.destroy();
    await items.return?.();
  };
  const unlisten = onAbort(signal, () => void close().catch(() => {}));
  try {
    while (!isOver && !signal.aborted) {
      const { done, value } = await items.next();
      if (done) isOver = true;
      else yield value;
    }
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    unlisten();
    await close().catch(() => {});
  }
}

/** The producing end of a stream. It asks the action for an item only while the reader has given credit. */
export class StreamWriter {
  count = 0;
  #items = FIRST_CREDIT.items;
  #bytes = FIRST_CREDIT.bytes;
  #credited: Deferred | undefined;
  #batch: Uint8Array[] = [];
  #batchBytes = 0;
  #producedAt = 0;
  #flushing: NodeJS.Immediate | undefined;

  constructor(
    private readonly call: IncomingCall,
    private readonly signal: AbortSignal,
    private readonly maxBytes: number,
  ) {}

  credit(items: number, bytes: number): void {
    this.#items += items || 0;
    this.#bytes += bytes || 0;
    this.#credited?.resolve();
  }

  /** Sends every item, or gives why not. `own` marks a failure of the framework rather than of the action. */
  async write(items: AsyncIterable<unknown>): Promise<{ error: unknown; own?: boolean } | undefined> {
    const { call, signal } = this;
    const { oneWay } = call.terms;
    signal.addEventListener("abort", () => this.#credited?.resolve(), { once: true });
    call.openStream();
    try {
      // Leaving this loop early runs the generator's `finally`.
      for await (const item of types.isGeneratorObject(items) ? items : interruptible(items, signal)) {
        signal.throwIfAborted();
        try {
          if (!oneWay) this.#add(encodeValue(item, `item ${this.count}`, this.maxBytes));
        } catch (error) {
          return { error, own: true };
        }
        // With no reader to wait for, an endless producer would never let other work in.
        if (++this.count % MAX_BATCH === 0 && oneWay) await nextTurn();
        while (this.#items <= 0 || this.#bytes <= 0) {
          this.#flush();
          this.#credited = new Deferred();
          await this.#credited.promise;
          signal.throwIfAborted();
        }
      }
      // A generator that ends quietly when it is aborted has not given all its items.
      signal.throwIfAborted();
      return undefined;
    } catch (error) {
      return { error };
    } finally {
      this.#flush();
    }
  }

  #add(item: Uint8Array): void {
    if (this.#batchBytes + item.length > MAX_BATCH_BYTES) this.#flush();
    this.#batch.push(item);
    this.#batchBytes += item.length;
    this.#items--;
    this.#bytes -= item.length;
    const now = performance.now();
    const slow = now - this.#producedAt > BURST_MS;
    if (slow || this.#batch.length >= MAX_BATCH) this.#flush();
    else this.#flushing ??= realTimers.setImmediate(() => this.#flush());
    this.#producedAt = slow ? performance.now() : now;
  }

  #flush(): void {
    realTimers.clearImmediate(this.#flushing);
    this.#flushing = undefined;
    if (this.#batch.length === 0) return;
    this.call.sendItems(this.#batch);
    this.#batch = [];
    this.#batchBytes = 0;
  }
}
