// In the monitor thread: listens on a blocked host's subjects in its place.
//
// The server drops a connection that does not read. It would then tell everyone that nobody listens on the host's
// subjects, and they would take its agents for dead. While this listens there, they find the host silent instead,
// which means busy. What arrives is thrown away: channels send it again when the host is back.
import type { NatsConnection, Subscription } from "@nats-io/transport-node";

export class StandIn {
  /** Each subject has a subscription exactly while there is a connection to stand in on. */
  readonly #subjects = new Map<string, Subscription | undefined>();
  #connection: NatsConnection | undefined;

  add(subject: string): void {
    this.#subjects.set(subject, this.#connection?.subscribe(subject, { callback: () => {} }));
  }

  remove(subject: string): void {
    this.#subjects.get(subject)?.unsubscribe();
    this.#subjects.delete(subject);
  }

  /** Listens on this connection from now on, or with none stops listening. */
  use(connection: NatsConnection | undefined): void {
    if (connection === this.#connection) return;
    this.#connection = connection;
    for (const [subject, subscription] of this.#subjects) {
      subscription?.unsubscribe();
      this.add(subject);
    }
  }
}
