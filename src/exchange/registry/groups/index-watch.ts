// Tells which agents are launched or registered under some types and capabilities.
//
// Storing an index entry is publishing a message, so a plain subscription hears of it from a host of any release or
// language, and costs nothing in between. But a subscription can be denied, and can miss a message. So the entries
// that were stored since a known sequence number can be asked for as well.
import type { Subscription, Transport } from "../../nats/transport.js";
import type { StreamStore } from "../../storage/stream-store.js";
import { idIn } from "../agent-index.js";

export class IndexWatch {
  #subscriptions: Subscription[] = [];
  /** For each filter, the sequence number up to which its entries are accounted for. */
  readonly #readThrough = new Map<string, number>();

  constructor(
    private readonly transport: Pick<Transport, "subscribe">,
    private readonly registry: StreamStore,
    private readonly filters: string[],
    private readonly changed: (id: string) => void,
  ) {}

  /** False if the server's permissions or limits have refused a subscription. */
  get isListening(): boolean {
    return this.#subscriptions.every((subscription) => !subscription.isClosed());
  }

  listen(): void {
    const { root } = this.registry.settings;
    this.#subscriptions = this.filters.map((filter) =>
      this.transport.subscribe(`${root}.${filter}`, ({ subject }) => this.changed(idIn(subject))),
    );
  }

  /** Counts all that is stored so far as known. */
  async skipToNow(): Promise<void> {
    const last = await this.registry.pages.lastSequence();
    for (const filter of this.filters) this.#readThrough.set(filter, last);
  }

  /** Reports the entries that were stored since the last time. With none, that is one request for each filter. */
  async catchUp(): Promise<void> {
    for (const [filter, through] of this.#readThrough) {
      const last = (await this.registry.last(filter))?.sequence ?? 0;
      for await (const page of this.registry.pages.scan(filter, through + 1, last)) {
        for (const { key } of page) this.changed(idIn(key));
      }
      this.#readThrough.set(filter, Math.max(through, last));
    }
  }

  close(): void {
    for (const subscription of this.#subscriptions) subscription.unsubscribe();
  }
}
