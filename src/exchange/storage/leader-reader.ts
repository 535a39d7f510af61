// Reads a stream's messages, and believes only its leader.
//
// The leader gives one message for each request. A "batch read" gives many, but any copy of the stream may answer it: a
// follower, which may be behind, or a mirror, which also keeps what has been deleted. So a batch counts only with proof
// that the leader sent it. Without that, it serves to guess sequence numbers, which the leader is then asked for at once.
import { Deferred } from "../../async/deferred.js";
import { LATE, within } from "../../async/timers.js";
import { type JetStream, nothingIfNoMessage } from "../nats/jetstream.js";
import type { Transport } from "../nats/transport.js";
import { type BatchMessage, fromBatch, fromLeader, type LeaderMessage, type StoredMessage } from "./stored-message.js";

/** Which message to read: by number, the last of a subject, or the first of a subject from a number or a time on. */
export type MessageQuery =
  { seq: number; next_by_subj?: string } | { last_by_subj: string } | { start_time: string; next_by_subj: string };

const BATCH_TIMEOUT = 5000;
const BATCH_BYTES = 4 * 1024 * 1024;
/** A batch counts only if the leader said within this time before it, and says again after it, that it has no follower. */
const RECENT = 1000;

export class LeaderReader {
  /** What the leader last said, and when it was asked. */
  #followers = { none: false, askedAt: Number.NEGATIVE_INFINITY };

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly stream: string,
  ) {}

  async get(query: MessageQuery): Promise<StoredMessage | undefined> {
    const answer = await this.jetStream.run(
      ({ requests }) => requests.message<{ message: LeaderMessage }>(this.stream, query),
      nothingIfNoMessage,
    );
    return answer && fromLeader(answer.message);
  }

  /** Up to `count` messages of a subject, from a number on. Fewer than that does not mean that no more follow. */
  async range(subject: string, from: number, count: number): Promise<StoredMessage[]> {
    const firstFrom = (seq: number) => this.get({ seq, next_by_subj: subject });
    if (count <= 1) return inOrder(await firstFrom(from), [], firstFrom);
    const reading = this.jetStream.run(() => this.#readBatch(subject, from, count).catch(() => []));
    const isRecent = performance.now() - this.#followers.askedAt < RECENT;
    if (!isRecent || !this.#followers.none) {
      const [first, batch] = await Promise.all([firstFrom(from), reading, isRecent || this.#hasNoFollower()]);
      return inOrder(first, batch, firstFrom);
    }
    const batch = await reading;
    // A mirror signs its answers with its own name.
    const isOwn = batch[0]?.stream === this.stream;
    return isOwn && (await this.#hasNoFollower()) ? batch : inOrder(await firstFrom(from), batch, firstFrom);
  }

  async #hasNoFollower(): Promise<boolean> {
    const askedAt = performance.now();
    // The answer only saves time, so it is not worth a second try.
    const info = await this.jetStream.run(({ requests }) => requests.streamInfo(this.stream).catch(() => undefined));
    // A stream with one replica has followers too while it is being moved.
    const none = info?.config.num_replicas === 1 && !info.cluster?.replicas?.length;
    this.#followers = { none, askedAt };
    return none;
  }

  /** The client's own `getBatch` leaves a subscription behind each time. */
  async #readBatch(subject: string, seq: number, batch: number): Promise<BatchMessage[]> {
    const { transport } = this;
    const inbox = transport.newInbox();
    const found: BatchMessage[] = [];
    const ended = new Deferred();
    const subscription = transport.subscribe(inbox, (message) => {
      const entry = fromBatch(message);
      // A connection between servers may drop answers. What comes after such a gap is of no use.
      if (entry && entry.predecessor === (found.at(-1)?.sequence ?? 0)) found.push(entry);
      else ended.resolve();
    });
    try {
      const query = JSON.stringify({ seq, next_by_subj: subject, batch, max_bytes: BATCH_BYTES });
      transport.publish(`${transport.apiPrefix}.DIRECT.GET.${this.stream}`, query, inbox);
      return (await within(BATCH_TIMEOUT, ended.promise, transport.signal)) === LATE ? [] : found;
    } finally {
      subscription.unsubscribe();
    }
  }
}

/** The leader's first message, and those that follow it for as long as the guesses leave no number out. */
async function inOrder(
  first: StoredMessage | undefined,
  guesses: StoredMessage[],
  firstFrom: (sequence: number) => Promise<StoredMessage | undefined>,
): Promise<StoredMessage[]> {
  if (!first) return [];
  const starts = guesses.slice(0, -1).flatMap(({ sequence }) => (sequence < first.sequence ? [] : [sequence + 1]));
  const entries = [first];
  let next = first.sequence + 1;
  for (const [index, entry] of (await Promise.all(starts.map(firstFrom))).entries()) {
    if (!entry || (starts[index] as number) > next) break;
    if (entry.sequence < next) continue;
    entries.push(entry);
    next = entry.sequence + 1;
  }
  return entries;
}
