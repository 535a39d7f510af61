// Reads many stored messages with one request, which any replica of the stream may answer.
import { Deferred } from "../../async/deferred.js";
import { LATE, within } from "../../async/timers.js";
import type { Transport } from "../nats/transport.js";
import { fromDirectRead, predecessorOf, type StoredMessage } from "./stored-message.js";

const TIMEOUT = 5000;

/** One direct read of many messages. The client's own `getBatch` leaves a subscription behind each time. */
export async function readBatch(transport: Transport, stream: string, query: object): Promise<StoredMessage[]> {
  const inbox = transport.newInbox();
  const found: StoredMessage[] = [];
  const ended = new Deferred();
  const subscription = transport.subscribe(inbox, (message) => {
    const entry = fromDirectRead(message);
    const { code, status } = (!entry && message.headers) || {};
    if (code && code !== 204 && code !== 404) ended.reject(new Error(`a batch read was answered with ${status}`));
    // A connection between servers may drop answers, and the reader would move past those messages for good.
    else if (predecessorOf(message) !== (found.at(-1)?.sequence ?? 0))
      ended.reject(new Error("a batch read had a gap"));
    else if (entry) found.push(entry);
    else ended.resolve();
  });
  try {
    transport.publish(`$JS.API.DIRECT.GET.${stream}`, JSON.stringify(query), inbox);
    if ((await within(TIMEOUT, ended.promise, transport.signal)) === LATE) throw new Error("a batch read timed out");
    return found;
  } finally {
    subscription.unsubscribe();
  }
}
