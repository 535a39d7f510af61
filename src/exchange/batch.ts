import type { Bus } from "./bus.js";
import { type Entry, entryOfDirect } from "./entry.js";
import { Deferred, LATE, within } from "./timing.js";

const TIMEOUT = 5000;

/** One direct read of many messages. The client's own `getBatch` leaves a subscription behind each time. */
export async function readBatch(bus: Bus, stream: string, query: object): Promise<Entry[]> {
  const inbox = bus.newInbox();
  const found: Entry[] = [];
  const ended = new Deferred();
  const subscription = bus.subscribe(inbox, (message) => {
    const entry = entryOfDirect(message);
    if (entry) return void found.push(entry);
    const { code, status } = message.headers ?? {};
    if (code === 204 || code === 404) ended.resolve();
    else if (code) ended.reject(new Error(`a batch read was answered with ${status}`));
  });
  try {
    bus.publish(`$JS.API.DIRECT.GET.${stream}`, JSON.stringify(query), inbox);
    if ((await within(TIMEOUT, ended.promise, bus.signal)) === LATE) throw new Error("a batch read timed out");
    return found;
  } finally {
    subscription.unsubscribe();
  }
}
