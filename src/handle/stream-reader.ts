// The caller's end of a stream. The producer may send only as many items and bytes as it has credit for. Credit is
// given back as items are read, so a slow reader pauses the producer.
import type { Stream } from "../agent/handle.js";
import { Queue } from "../async/queue.js";
import { FIRST_CREDIT } from "../wire/envelope.js";
import type { Binder } from "../wire/tags.js";
import { Reader } from "../wire/value-reader.js";

/** The way back to a stream's producer. */
export interface StreamProducer {
  /** Allows it to send this much more. */
  credit(items: number, bytes: number): void;
  /** Tells it that nothing more will be read. The error is given if that is because reading failed. */
  leave(error?: Error): void;
}

type Step = IteratorResult<unknown>;

const MAX_WINDOW = 4096;
const END: Step = Object.freeze({ done: true, value: undefined });

export class StreamReader implements Stream<unknown> {
  readonly #bind: Binder;
  readonly #producer: StreamProducer;
  /** Items that have arrived, still encoded. Each batch has at least one unread item. */
  readonly #batches = new Queue<{ reader: Reader; size: number }>();
  /** Calls of `next()` that have no answer yet. There are some only while there is no batch. */
  readonly #waitingReads = new Queue<{ resolve(step: Step): void; reject(error: unknown): void }>();
  /** Set once no more items will come. Readers see it after the items that are left. */
  #ending: { error: Error | undefined } | undefined;
  #received = 0;
  /** How many items the producer may be ahead. It grows only for a reader that keeps running out. */
  #window = FIRST_CREDIT.items;
  /** Items read since the reader last had to wait. */
  #readInARow = 0;
  /** Credit that has been earned and not yet sent. It is sent in bulk, to save messages. */
  #owedItems = 0;
  #owedBytes = 0;

  constructor(bind: Binder, producer: StreamProducer) {
    this.#bind = bind;
    this.#producer = producer;
  }

  /** The value writer refuses an object with a tag of its own. Without one, a stream would be sent as `{}`. */
  get [Symbol.toStringTag](): string {
    return "Stream";
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step> {
    return new Promise((resolve, reject) => {
      this.#waitingReads.push({ resolve, reject });
      this.#answerReads();
    });
  }

  async return(): Promise<Step> {
    this.discard();
    this.#producer.leave();
    this.#ending = { error: undefined };
    return END;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  push(body: Uint8Array, count: number): void {
    this.#received += count;
    if (body.length > 0) this.#batches.push({ reader: new Reader(body, this.#bind), size: body.length });
    this.#answerReads();
  }

  /** Ends the stream after the items that it holds, and gives how many it had. */
  end(error?: Error): number {
    this.#ending ??= { error };
    this.#answerReads();
    return this.#received;
  }

  /** Drops the items that have not been read. */
  discard(): void {
    this.#batches.drain();
  }

  #answerReads(): void {
    for (let waiting = this.#waitingReads.at(0); waiting; waiting = this.#waitingReads.at(0)) {
      if (this.#batches.length === 0 && !this.#ending) return this.#growWindow();
      this.#waitingReads.shift();
      try {
        waiting.resolve(this.#batches.length > 0 ? { done: false, value: this.#take() } : this.#finalStep());
      } catch (error) {
        waiting.reject(error);
        this.discard();
        this.#ending = { error: undefined };
        this.#producer.leave(error as Error);
      }
    }
  }

  #finalStep(): Step {
    if (this.#ending?.error) throw this.#ending.error;
    return END;
  }

  #take(): unknown {
    const { reader, size } = this.#batches.at(0) as { reader: Reader; size: number };
    const item = reader.next();
    if (reader.done) {
      this.#batches.shift();
      this.#owedBytes += size;
    }
    this.#readInARow++;
    if (++this.#owedItems >= this.#window / 2 || this.#owedBytes >= FIRST_CREDIT.bytes / 2) this.#sendCredit();
    return item;
  }

  /** The reader has to wait. If it got through many items first, it is faster than the window allows: double that. */
  #growWindow(): void {
    if (this.#readInARow >= this.#window / 4 && this.#window < MAX_WINDOW) {
      this.#owedItems += this.#window;
      this.#window *= 2;
      this.#sendCredit();
    }
    this.#readInARow = 0;
  }

  #sendCredit(): void {
    this.#producer.credit(this.#owedItems, this.#owedBytes);
    this.#owedItems = 0;
    this.#owedBytes = 0;
  }
}
