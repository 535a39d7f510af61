// The timers of schedules, which the server keeps. Each goes off once, since that is all that nats-server 2.12 offers.
//
// When a timer is due, the server copies it to a key below `due` and deletes it. One durable consumer hands what is due
// to the processes that host agents, and again until one confirms it. So nothing polls, and nothing is lost while no
// process runs.
//
// No two timers share a key. The server deletes a timer by its key, and would take one that had just replaced it too.
import { AckPolicy } from "@nats-io/jetstream";
import { within } from "../../async/timers.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { readJsonObject } from "../../wire/json.js";
import type { JetStream } from "../nats/jetstream.js";
import type { Subjects } from "../nats/subjects.js";
import type { Message, Subscription, Transport } from "../nats/transport.js";
import type { StreamStore } from "../storage/stream-store.js";

/** Names one firing of a schedule. */
export interface Firing {
  agent: string;
  /** The schedule's id. */
  id: string;
  /** A random name, which changes when the schedule is replaced. */
  series: string;
  /** Counts the firings of the series from 1. */
  count: number;
  /** How often this firing has been put off. */
  delays?: number;
}

/** A timer that has gone off. */
export interface DueTimer {
  firing: Firing;
  /** Whether some process may have begun to deal with it before. */
  isRepeat: boolean;
  /** Unless this is called, the timer is handed out again. */
  confirm(): Promise<unknown>;
}

const GROUP = "hosts";
/** How long a process has to confirm, in nanoseconds. */
const CONFIRM_WITHIN = 5e9;
/** A slow host must get through this many in that time. Otherwise a backlog is handed out twice, and grows. */
const MAX_UNCONFIRMED = 256;

const keyOf = ({ series, count, delays = 0 }: Firing) => `timer.${series}.${count}-${delays}`;
const allOf = ({ series }: Firing) => `*.${series}.*`;

export class Timers {
  #consumer: Promise<unknown> | undefined;
  #subscription: Subscription | undefined;
  /** Below `call`, where a host may subscribe already. No id has the token "%". */
  readonly #deliverTo: string;
  /** The start of the subjects of the timers that have gone off. */
  readonly #due: string;

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly store: StreamStore,
    subjects: Subjects,
  ) {
    this.#deliverTo = `${subjects.root}.call.%.due`;
    this.#due = `${store.settings.root}.due.`;
  }

  /** The first timer makes the stream. `time` is in epoch milliseconds. */
  async set(firing: Firing, time: number): Promise<void> {
    await this.prepare();
    const headers = {
      "Nats-Schedule": `@at ${new Date(Math.ceil(time)).toISOString()}`,
      "Nats-Schedule-Target": `${this.#due}${firing.series}.${firing.count}`,
    };
    // A schedule that exists must go on, also when there is no room for new ones.
    const hasReader = firing.count > 1 || firing.delays !== undefined;
    await this.store.put(keyOf(firing), Buffer.from(JSON.stringify({ v: FORMAT, ...firing })), { headers, hasReader });
    // The write may have found the stream gone, and made it again.
    await this.prepare();
  }

  /**
   * Deletes the timers of a series, also those that have gone off. One that stays matches no schedule, unless a killed
   * server brings that back. So this never rejects.
   */
  async clear(firing: Firing): Promise<void> {
    await this.store.erase(allOf(firing)).catch(() => {});
  }

  /** Whether a series has a timer that is waiting, or has gone off and is not yet confirmed. */
  async has(firing: Firing): Promise<boolean> {
    return (await this.store.last(allOf(firing))) !== undefined;
  }

  /** Takes a share of the timers that go off. It asks the server nothing, and does nothing if it is not permitted. */
  listen(receive: (timer: DueTimer) => void): void {
    const read = (message: Message) => {
      // A consumer's messages have the subject that they were stored under. Any other was sent by someone else.
      if (message.subject.startsWith(this.#due) && message.reply?.startsWith("$JS.ACK.")) receive(this.#read(message));
    };
    this.#subscription ??= this.transport.subscribe(this.#deliverTo, read, GROUP);
  }

  /** The timers that the server has sent already still arrive. */
  async stopListening(wait: number): Promise<void> {
    const subscription = this.#subscription;
    if (subscription && this.transport.connected) await within(wait, subscription.drain()).catch(() => {});
    subscription?.unsubscribe();
  }

  /** The stream may be a new one, with no consumer. */
  streamReplaced(): void {
    this.#consumer = undefined;
  }

  /** Makes the stream and its consumer, if they are missing. */
  async prepare(): Promise<void> {
    this.store.watchReplacement(this);
    await this.store.create();
    this.#consumer ??= this.jetStream.run(({ manager }) =>
      manager.consumers.add(this.store.settings.name, {
        durable_name: "due",
        filter_subject: `${this.#due}>`,
        deliver_subject: this.#deliverTo,
        deliver_group: GROUP,
        ack_policy: AckPolicy.Explicit,
        ack_wait: CONFIRM_WITHIN,
        max_ack_pending: MAX_UNCONFIRMED,
      }),
    );
    await this.#consumer.catch((error) => {
      this.#consumer = undefined;
      throw error;
    });
  }

  #read({ data, reply }: Message): DueTimer {
    const { v, ...firing } = readJsonObject(data);
    checkFormat(v, "The timer of a schedule");
    // `$JS.ACK.STREAM.CONSUMER.DELIVERIES.SEQUENCE…`. The longer form has a domain and an account before the stream.
    const tokens = (reply as string).split(".");
    const [deliveries, sequence] = tokens.slice(tokens.length > 9 ? 6 : 4).map(Number);
    const confirm = async () => this.transport.publish(reply as string, "") && this.store.delete(sequence as number);
    return { firing: firing as unknown as Firing, isRepeat: deliveries !== 1 || Boolean(firing.delays), confirm };
  }
}
