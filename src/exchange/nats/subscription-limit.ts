// Finds out which subscriptions a server has refused for its limit on them. Its error does not say.
import { type NatsConnection, NatsConnectionImpl, type Subscription } from "@nats-io/transport-node";
import { nextTurn } from "../../async/timers.js";
import { LyceumError } from "../../wire/errors.js";

/** For this long after a refusal, the connection is taken to be still at its limit. */
const AT_LIMIT_FOR = 1000;

export const isSubscriptionLimit = (error: Error): boolean => /maximum subscriptions/i.test(error.message);

export class SubscriptionLimit {
  /** Those that the server may still refuse. It answers a flush only after it has refused the earlier ones. */
  readonly #unconfirmed = new Set<Subscription>();
  /** Those that the next flush is for. */
  #batch: Subscription[] | undefined;
  readonly #refused = new WeakSet<Subscription>();
  /** Those among them that were closed together with others, so that the refusal may not have been theirs. */
  readonly #doubtful = new WeakSet<Subscription>();
  /** Settles when all that are being tried again have had their turn. */
  #retries: Promise<unknown> | undefined;
  #refusedAt = Number.NEGATIVE_INFINITY;
  /** Set while the server may still refuse the subscriptions that the client has sent again after a reconnect. */
  #resubscribing: Promise<void> | undefined;

  constructor(private readonly connection: NatsConnection) {}

  /** The error to give if a subscription was refused a moment ago. */
  get recentRefusal(): LyceumError | undefined {
    return performance.now() - this.#refusedAt < AT_LIMIT_FOR ? limitError() : undefined;
  }

  /** The error for this subscription, if it was closed for the limit. */
  refusalOf(subscription: Subscription): LyceumError | undefined {
    return this.#refused.has(subscription) ? limitError() : undefined;
  }

  /** Follows a new subscription until the server has accepted it. */
  follow(subscription: Subscription): void {
    this.#unconfirmed.add(subscription);
    if (this.#batch) this.#batch.push(subscription);
    else void this.#confirm([subscription]);
  }

  /**
   * Gives nothing unless this subscription was closed together with others. Then it is made again, one at a time, so that
   * as many get through as there is room for.
   */
  retry(subscription: Subscription, subscribe: () => Subscription): Promise<Subscription> | undefined {
    if (!this.#doubtful.has(subscription)) return undefined;
    const retried = Promise.resolve(this.#retries).then(async () => {
      // The refusals of earlier ones must have come, or they would be taken for this one's.
      await this.#flush();
      const again = subscribe();
      await this.#flush();
      return again;
    });
    this.#retries = retried.then(
      () => {},
      () => {},
    );
    return retried;
  }

  reconnected(): void {
    const flushed = this.#flush().then(() => {
      if (this.#resubscribing === flushed) this.#resubscribing = undefined;
    });
    this.#resubscribing = flushed;
  }

  /** The server has refused one. This closes each that it may have been, and gives those. */
  refused(): Subscription[] {
    this.#refusedAt = performance.now();
    const suspects = [...this.#unconfirmed];
    // They are sent again oldest first, so each refusal then is that of one more from the end.
    if (this.#resubscribing && this.connection instanceof NatsConnectionImpl) {
      suspects.push(...this.connection.protocol.subscriptions.all().slice(-1));
    }
    const open = [...new Set(suspects)].filter((each) => !each.isClosed());
    for (const each of open) {
      this.#refused.add(each);
      if (open.length > 1) this.#doubtful.add(each);
      each.unsubscribe();
    }
    return open;
  }

  async #confirm(batch: Subscription[]): Promise<void> {
    this.#batch = batch;
    await undefined;
    this.#batch = undefined;
    await this.#flush();
    for (const each of batch) this.#unconfirmed.delete(each);
  }

  /** The client passes errors on a little later than it ends a flush. */
  async #flush(): Promise<void> {
    await this.connection.flush().catch(() => {});
    await nextTurn();
  }
}

export function limitError(): LyceumError {
  return new LyceumError(
    "UNAVAILABLE",
    "A connection has reached the NATS server's limit of subscriptions (max_subscriptions). Each agent takes one, and one more for each of its callers. Raise the limit, or spread the agents over more managers.",
  );
}
