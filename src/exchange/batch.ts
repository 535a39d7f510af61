import { createInbox } from "@nats-io/transport-node";
import type { Bus } from "./bus.js";
import type { Stored } from "./store.js";
import { Deferred, LATE, within } from "./timing.js";

const TIMEOUT = 5000;

/** One direct read of many messages. The client's own `getBatch` leaves a subscription behind each time. */
export async function readBatch(bus: Bus, stream: string, query: object): Promise<Stored[]> {
  const { options } = bus.connection as { options?: { inboxPrefix?: string } };
  const inbox = createInbox(options?.inboxPrefix);
  const found: Stored[] = [];
  const ended = new Deferred();
  const subscription = bus.subscribe(inbox, ({ headers: header, data }) => {
    if (!header) return;
    if (header.code === 204 || header.code === 404) ended.resolve();
    else if (header.code) ended.reject(new Error(`a batch read was answered with ${header.status}`));
    else {
      const time = new Date(header.last("Nats-Time-Stamp"));
      found.push({ seq: Number(header.last("Nats-Sequence")), data, header, time });
    }
  });
  try {
    bus.publish(`$JS.API.DIRECT.GET.${stream}`, JSON.stringify(query), inbox);
    if ((await within(TIMEOUT, ended.promise, bus.signal)) === LATE) throw new Error("a batch read timed out");
    return found;
  } finally {
    subscription.unsubscribe();
  }
}
