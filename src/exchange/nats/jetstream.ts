// Access to JetStream, the part of NATS that stores messages, with retries and a bound on requests.
import { JetStreamApiError, type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import { type Backoff, backoffDelay } from "../../async/backoff.js";
import { Queue } from "../../async/queue.js";
import { pause } from "../../async/timers.js";
import { LyceumError, messageOf } from "../../wire/errors.js";
import { JetStreamRequests, REQUEST_TIMEOUT } from "./jetstream-requests.js";
import { asDenial, type Transport } from "./transport.js";

/** The server's numbers for the errors that mean something here. */
export const ApiCode = {
  accountFull: 10002,
  consumerNotFound: 10014,
  serverFull: 10023,
  tooManyConsumers: 10026,
  tooManyStreams: 10027,
  noMessage: 10037,
  sequenceNotFound: 10043,
  noStorageToReserve: 10047,
  messageTooLarge: 10054,
  deleteFailed: 10057,
  streamExists: 10058,
  streamNotFound: 10059,
  wrongSequence: 10071,
  storeFailed: 10077,
  sizeRequired: 10113,
  noTier: 10120,
  sizeTooLarge: 10122,
  consumerDiffers: 10148,
} as const;

/** Errors that pass: no leader yet, no peers yet, stream offline, a write still being agreed on, too busy. */
const TEMPORARY = new Set([10004, 10005, 10008, 10009, 10118, 10119, 10158, 10164, 10167, 10194, 10195]);

/** Far below the 10,000 pending requests at which the server drops them all. */
const MAX_REQUESTS = 256;
const RETRY_BACKOFF: Backoff = { first: 10, max: 500 };

/** The clients, and whether an earlier try of this operation may have taken effect. */
export interface Attempt {
  requests: JetStreamRequests;
  manager: JetStreamManager;
  again: boolean;
}

/** The server's number for an error, if it has one. */
export function apiCode(error: unknown): number | undefined {
  return error instanceof JetStreamApiError ? error.code : undefined;
}

/** Runs JetStream operations: a bounded number at a time, and again for as long as the trouble may pass. */
export class JetStream {
  #failedTries = 0;
  #droppedAt = Number.NEGATIVE_INFINITY;
  readonly #requests: JetStreamRequests;
  #manager: Promise<JetStreamManager> | undefined;
  readonly #waiting = new Queue<() => void>();
  #running = 0;
  /** The way to reject each try that is under way. */
  readonly #unanswered = new Set<(error: Error) => void>();

  constructor(private readonly transport: Transport) {
    this.#requests = new JetStreamRequests(transport);
  }

  /** How many tries have had no answer or a temporary error. While it stays the same, nothing needs repeating. */
  get failedTries(): number {
    return this.#failedTries;
  }

  /** When the connection last dropped, as `performance.now()` counts. */
  get droppedAt(): number {
    return this.#droppedAt;
  }

  /** From now on, tries that are under way fail at once when the connection drops. */
  start(): void {
    const abandon = () => {
      this.#droppedAt = performance.now();
      for (const reject of this.#unanswered) reject(new Error("the connection dropped"));
    };
    this.transport.watch({ disconnected: abandon, failed: abandon });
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
        if (error instanceof JetStreamApiError && !TEMPORARY.has(error.code)) {
          if (refused) return refused(error);
          throw refusal(error);
        }
        failingSince ??= performance.now();
        const hopeless = performance.now() - failingSince > this.transport.limits.outageGrace;
        const final = asDenial(error) ?? (hopeless || isPermanent(error) ? refusal(error) : undefined);
        if (final) throw final;
      }
      await pause(backoffDelay(RETRY_BACKOFF, tries), this.transport.signal);
      await this.transport.ready();
      await beforeRepeat?.();
    }
  }

  async #attempt<T>(operation: (attempt: Attempt) => Promise<T>, again: boolean): Promise<T> {
    if (this.#running >= MAX_REQUESTS) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    else this.#running++;
    try {
      this.#manager ??= jetstreamManager(this.transport.connection, {
        checkAPI: false,
        timeout: REQUEST_TIMEOUT,
        apiPrefix: this.transport.apiPrefix,
      });
      const manager = await this.#manager;
      await this.transport.ready();
      return await this.#unlessDropped(operation({ requests: this.#requests, manager, again }));
    } catch (error) {
      if (!(error instanceof JetStreamApiError) || TEMPORARY.has(error.code)) this.#failedTries++;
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

const MAKE_ROOM = "Run or terminate agents that have mail, terminate those that are not needed, or raise the limit.";

/** What to do about each limit of an account, a server or a stream. */
const LIMIT_ADVICE: Record<number, string> = {
  [ApiCode.accountFull]: `The NATS account is at its storage limit, max_file. ${MAKE_ROOM}`,
  [ApiCode.serverFull]: `The NATS server is at its storage limit, max_file_store. ${MAKE_ROOM}`,
  [ApiCode.tooManyConsumers]:
    "Each process that hosts agents needs one consumer. Raise max_consumers, or use fewer processes.",
  [ApiCode.tooManyStreams]:
    "A namespace needs two streams, a third for tasks and a fourth for schedules. Raise the account's max_streams.",
  [ApiCode.noStorageToReserve]:
    "The account's max_file or the server's max_file_store has no room for the stream. Raise it, or lower streams.maxBytes.",
  [ApiCode.messageTooLarge]: "Take max_msg_size off the namespace's streams.",
  [ApiCode.sizeRequired]: "The account has max_bytes_required. Give the option streams.maxBytes.",
  [ApiCode.noTier]: "The account allows no stream with this number of replicas. Change the option `replicas`.",
  [ApiCode.sizeTooLarge]: "Lower streams.maxBytes, or raise the account's disk_max_stream_bytes.",
};

/** Which storage is full, if a write was refused for that. */
export function fullStorage(error: unknown): "stream" | "store" | undefined {
  const code = apiCode(error);
  if (code === ApiCode.accountFull || code === ApiCode.serverFull) return "store";
  return code === ApiCode.storeFailed && /maximum (bytes|messages) exceeded/.test(messageOf(error))
    ? "stream"
    : undefined;
}

/** The error for an operation that JetStream would not or could not do. It is `OVERLOADED` if storage is full. */
export function refusal(cause: unknown): LyceumError {
  const full = fullStorage(cause);
  const advice =
    full === "stream"
      ? `One of the namespace's streams is at its max_bytes or max_msgs; streams.maxBytes sets the first. ${MAKE_ROOM}`
      : (LIMIT_ADVICE[apiCode(cause) ?? 0] ??
        "Check the server's log, its storage limits and that most of its nodes are up.");
  const message = `JetStream failed an operation: ${messageOf(cause)}. ${advice}`;
  return new LyceumError(full ? "OVERLOADED" : "UNAVAILABLE", message, { cause });
}

/** For `JetStream.run`: gives nothing for an error with one of these numbers, and fails the operation for any other. */
export function nothingIf(...codes: number[]): (error: JetStreamApiError) => undefined {
  return (error) => {
    if (codes.includes(error.code)) return undefined;
    throw refusal(error);
  };
}

export const nothingIfNoStream = nothingIf(ApiCode.streamNotFound);
export const nothingIfNoMessage = nothingIf(ApiCode.streamNotFound, ApiCode.noMessage);
