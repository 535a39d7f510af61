// Keeps one stream from filling the store, so that there is always room for agents' records and state.
//
// The writers keep to this by themselves. A size on the stream would reserve that much of the server for each
// namespace, and setting one deletes whatever is over it at that moment.
import { LyceumError } from "../../../wire/errors.js";
import { ApiCode, apiCode, type JetStream } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";
import { measureFreeSpace } from "./free-space.js";

/** The parts of the room that a stream may fill. */
export interface QuotaShares {
  /** Of what the other streams leave free, if the stream states no size. */
  ofStore: number;
  /** Of its own size, if it states one. */
  ofStream: number;
}

/** What messages may fill that would only wait, since their reader is not running. */
export const WAITING_SHARES: QuotaShares = { ofStore: 1 / 2, ofStream: 7 / 8 };

/** About what the server stores beside a message's data. */
const OVERHEAD = 256;
/** Room is looked for from this size down. */
const LARGEST_STEP = 2 ** 28;
/** A writer uses one part in this many of the room that it found, since others write too. Then it looks again. */
const PARTS = 8;
const MEASURE_EVERY = 5000;

export class WriteQuota {
  /** The bytes that may be written without another look. */
  #allowance = 0;
  /** When the latest look began. */
  #measuredAt = Number.NEGATIVE_INFINITY;
  /** The smallest size for which that look found no room. */
  #refusedFrom = Number.POSITIVE_INFINITY;
  /** Settles when all the writes that wait have had their answer. */
  #waiting: Promise<unknown> | undefined;

  constructor(
    private readonly jetStream: JetStream,
    private readonly stream: string,
    private readonly shares: QuotaShares,
  ) {}

  /** Gives nothing if a write may go now, and otherwise what it must wait for. Writes keep their order. */
  admit(bytes: number): Promise<void> | undefined {
    const size = bytes + OVERHEAD;
    const now = performance.now();
    if (!this.#waiting && size <= this.#allowance) {
      this.#allowance -= size;
      if (now - this.#measuredAt > MEASURE_EVERY) this.#measure(OVERHEAD).catch(() => {});
      return undefined;
    }
    const admitted = Promise.resolve(this.#waiting).then(() => this.#admitInTurn(size, now));
    const waiting = Promise.allSettled([admitted]).then(() => {
      if (this.#waiting === waiting) this.#waiting = undefined;
    });
    this.#waiting = waiting;
    return admitted;
  }

  async #admitInTurn(size: number, askedAt: number): Promise<void> {
    const isRefused = size >= this.#refusedFrom && this.#measuredAt >= askedAt;
    if (size > this.#allowance && (isRefused || !(await this.#measure(size)))) {
      const advice = this.stream.endsWith("_SCHEDULES")
        ? 'Remove schedules ("lyceum schedules" lists them)'
        : 'Launch or terminate the agents whose mail waits ("lyceum ps" shows them)';
      throw new LyceumError(
        "OVERLOADED",
        `The stream ${this.stream} has used its share of the NATS storage limit; the rest is kept for running agents. ${advice}, or raise the limit.`,
      );
    }
    this.#allowance -= size;
  }

  /** Renews the allowance, and gives whether there is room for this size. */
  async #measure(size: number): Promise<boolean> {
    this.#measuredAt = performance.now();
    // If the room can't be found out, the server's own limits remain.
    const room = await this.jetStream.run(({ requests }) =>
      this.#findRoom(requests, size).catch((error) =>
        apiCode(error) === ApiCode.streamNotFound ? size : LARGEST_STEP,
      ),
    );
    this.#allowance = room < size ? 0 : Math.max(size, room / PARTS);
    this.#refusedFrom = room < size ? size : Number.POSITIVE_INFINITY;
    return room >= size;
  }

  /** A number of bytes that the stream may still take. It is below `size` only if that does not fit. */
  async #findRoom(requests: JetStreamRequests, size: number): Promise<number> {
    const info = await requests.streamInfo(this.stream);
    const { config, state } = info;
    if (config.max_bytes > 0) return config.max_bytes * this.shares.ofStream - state.bytes;
    const fits = await measureFreeSpace(requests, config, info);
    for (let step = Math.max(LARGEST_STEP, size); ; step = Math.max(step / PARTS, size)) {
      if (await fits((state.bytes + step) / this.shares.ofStore - state.bytes)) return step;
      if (step === size) return 0;
    }
  }
}
