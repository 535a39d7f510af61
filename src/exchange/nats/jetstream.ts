import { JetStreamApiError, type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import { Queue } from "../../async/queue.js";
import { pause } from "../../async/timers.js";
import { LyceumError, messageOf } from "../../wire/errors.js";
import { REQUEST_TIMEOUT, Requests } from "./jetstream-requests.js";
import { asDenial, type Transport } from "./transport.js";

/** The server's numbers for the errors that mean something here. */
export const ApiCode = {
  consumerNotFound: 10014,
  noMessage: 10037,
  sequenceNotFound: 10043,
  deleteFailed: 10057,
  streamExists: 10058,
  streamNotFound: 10059,
  wrongSequence: 10071,
  storeFailed: 10077,
} as const;

/** No leader yet, no peers yet, stream offline, a duplicate or a rival write still being agreed on, too busy. */
const PASSING = new Set([10004, 10005, 10008, 10009, 10118, 10119, 10158, 10164, 10167, 10194, 10195]);

/** Far below the 10,000 pending requests at which the server drops them all. */
const MAX_REQUESTS = 256;

/** The clients, and whether an earlier try of this operation may have taken effect. */
export interface Attempt {
  requests: Requests;
  manager: JetStreamManager;
  again: boolean;
}

/** The server's number for an error, if it has one. */
export function apiCode(error: unknown): number | undefined {
  return error instanceof JetStreamApiError ? error.code : undefined;
}

/** Runs JetStream operations: a bounded number at a time, and again for as long as the trouble may pass. */
export class JetStream {
  /** How many tries have had no answer, or were told to come again. */
  setbacks = 0;
  readonly #requests: Requests;
  #manager: Promise<JetStreamManager> | undefined;
  readonly #waiting = new Queue<() => void>();
  #running = 0;
  readonly #unanswered = new Set<(error: Error) => void>();

  constructor(private readonly transport: Transport) {
    this.#requests = new Requests(transport);
    const abandon = () => {
      for (const reject of this.#unanswered) reject(new Error("the connection dropped"));
    };
    transport.watch({ disconnected: abandon, failed: abandon });
  }

  /**
   * The operation must be safe to repeat. An answer from the server that is an error goes to `refused`. Each repeat
   * waits for `beforeRepeat`, which may throw, and may run operations of its own.
   */
  async run<T>(
    operation: (attempt: Attempt) => Promise<T>,
    refused?: (error: JetStreamApiError) => T,
    beforeRepeat?: () => Promise<unknown>,
  ): Promise<T> {
    let failingSince: number | undefined;
    for (let tries = 0; ; tries++) {
      try {
        return await this.#attempt(operation, tries > 0);
      } catch (error) {
        if (error instanceof LyceumError) throw error;
        if (error instanceof JetStreamApiError && !PASSING.has(error.code)) {
          if (refused) return refused(error);
          throw refusal(error);
        }
        failingSince ??= performance.now();
        const hopeless = performance.now() - failingSince > this.transport.limits.outageGrace;
        const final = asDenial(error) ?? (hopeless || isPermanent(error) ? refusal(error) : undefined);
        if (final) throw final;
      }
      await pause(Math.min(10 * 2 ** tries, 500), this.transport.signal);
      await this.transport.ready();
      await beforeRepeat?.();
    }
  }

  async #attempt<T>(operation: (attempt: Attempt) => Promise<T>, again: boolean): Promise<T> {
    if (this.#running >= MAX_REQUESTS) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    else this.#running++;
    try {
      this.#manager ??= jetstreamManager(this.transport.connection, { checkAPI: false, timeout: REQUEST_TIMEOUT });
      const manager = await this.#manager;
      await this.transport.ready();
      return await this.#unlessDropped(operation({ requests: this.#requests, manager, again }));
    } catch (error) {
      if (!(error instanceof JetStreamApiError) || PASSING.has(error.code)) this.setbacks++;
      throw error;
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }

  #unlessDropped<T>(promise: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#unanswered.add(reject);
      promise.then(resolve, reject).finally(() => this.#unanswered.delete(reject));
    });
  }
}

function isPermanent(error: unknown): boolean {
  const { name, cause } = error as Error;
  return name === "InvalidArgumentError" || error instanceof TypeError || cause instanceof JetStreamApiError;
}

/** The error for an operation that JetStream would not or could not do. */
export function refusal(cause: unknown): LyceumError {
  return new LyceumError(
    "UNAVAILABLE",
    `JetStream failed an operation: ${messageOf(cause)}. Check the server's log, its storage limits and that most of its nodes are up.`,
    { cause },
  );
}
