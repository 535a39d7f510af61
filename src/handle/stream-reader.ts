import type { Stream } from "../agent/handle.js";
import { Queue } from "../async/queue.js";
import { FIRST_CREDIT } from "../wire/envelope.js";
import type { Binder } from "../wire/tags.js";
import { Reader } from "../wire/value-reader.js";

/** The way back to a stream's producer. */
export interface StreamProducer {
  credit(items: number, bytes: number): void;
  leave(error?: Error): void;
}

type Step = IteratorResult<unknown>;

const MAX_WINDOW = 4096;
const END: Step = Object.freeze({ done: true, value: undefined });

/** The reading end of a stream. It gives the producer credit as items are read, so a slow reader pauses it. */
export class StreamReader implements Stream<unknown> {
  readonly #bind: Binder;
  readonly #source: StreamProducer;
  readonly #batches = new Queue<{ reader: Reader; size: number }>();
  readonly #readers = new Queue<{ resolve(step: Step): void; reject(error: unknown): void }>();
  #ending: { error: Error | undefined } | undefined;
  #received = 0;
  /** How many items the producer may be ahead. It grows only for a reader that keeps running out. */
  #window = FIRST_CREDIT.items;
  #readInARow = 0;
  #owedItems = 0;
  #owedBytes = 0;

  constructor(bind: Binder, source: StreamProducer) {
    this.#bind = bind;
    this.#source = source;
  }

  /** With a name of its own it is refused as a value, and does not arrive as an empty object. */
  get [Symbol.toStringTag](): string {
    return "Stream";
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step> {
    return new Promise((resolve, reject) => {
      this.#readers.push({ resolve, reject });
      this.#serve();
    });
  }

  async return(): Promise<Step> {
    this.discard();
    this.#source.leave();
    this.#ending = { error: undefined };
    return END;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  push(body: Uint8Array, count: number): void {
    this.#received += count;
    if (body.length > 0) this.#batches.push({ reader: new Reader(body, this.#bind), size: body.length });
    this.#serve();
  }

  /** Ends the stream after the items that it holds, and gives how many it had. */
  end(error?: Error): number {
    this.#ending ??= { error };
    this.#serve();
    return this.#received;
  }

  /** Drops the items that have not been read. */
  discard(): void {
    this.#batches.drain();
  }

  #serve(): void {
    for (let waiting = this.#readers.at(0); waiting; waiting = this.#readers.at(0)) {
      if (this.#batches.length === 0 && !this.#ending) return this.#ranOut();
      this.#readers.shift();
      try {
        waiting.resolve(this.#batches.length > 0 ? { done: false, value: this.#take() } : this.#last());
      } catch (error) {
        waiting.reject(error);
        this.discard();
        this.#ending = { error: undefined };
        this.#source.leave(error as Error);
      }
    }
  }

  #last(): Step {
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
    if (++this.#owedItems >= this.#window / 2 || this.#owedBytes >= FIRST_CREDIT.bytes / 2) this.#credit();
    return item;
  }

  #ranOut(): void {
    if (this.#readInARow >= this.#window / 4 && this.#window < MAX_WINDOW) {
      this.#owedItems += this.#window;
      this.#window *= 2;
      this.#credit();
    }
    this.#readInARow = 0;
  }

  #credit(): void {
    this.#source.credit(this.#owedItems, this.#owedBytes);
    this.#owedItems = 0;
    this.#owedBytes = 0;
  }
}
