// The streams that a namespace has, and the settings of each.
import { DiscardPolicy } from "@nats-io/jetstream";
import type { Limits } from "../../wire/limits.js";
import type { JetStream } from "../nats/jetstream.js";
import type { Subjects } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { type StoreSettings, StreamStore } from "./stream-store.js";

/** What the user chose of the settings that belong to the whole namespace. */
export interface StreamOptions extends Partial<Pick<Limits, "maxMailbox" | "taskRetention">> {
  replicas?: number;
}

/** The three streams of a namespace. They are apart because a stream has one rule for what it keeps. */
export interface Stores {
  /** The last message of each key: records, indexes, state, receipts and parked calls. */
  registry: StreamStore;
  /** Every message until it is taken, refusing new ones past the bound. */
  mail: StreamStore;
  /** Every message for a fixed time. */
  tasks: StreamStore;
}

const NANOS = 1_000_000;
const DEDUPLICATION = 120_000;
/** One consumer for each process that hosts agents. */
const MAX_HOSTS = 100_000;

export function openStores(
  transport: Transport,
  jetStream: JetStream,
  { namespace, root }: Subjects,
  choices: StreamOptions,
): Stores {
  const { maxMailbox, taskRetention } = transport.limits;
  const replicas = choices.replicas === undefined ? {} : { num_replicas: choices.replicas };
  const open = (name: string, config: StoreSettings["config"], chosen: StoreSettings["chosen"] = {}) =>
    new StreamStore(transport, jetStream, {
      name: `LYCEUM_${namespace}_${name.toUpperCase()}`,
      root: `${root}.${name}`,
      config,
      chosen: { ...chosen, ...replicas },
    });
  const bound = { max_msgs_per_subject: maxMailbox };
  const age = {
    max_age: Math.max(taskRetention, 100) * NANOS,
    duplicate_window: Math.min(Math.max(taskRetention, 100), DEDUPLICATION) * NANOS,
  };
  return {
    registry: open("registry", { max_msgs_per_subject: 1, allow_msg_ttl: true, max_consumers: MAX_HOSTS }),
    mail: open(
      "mail",
      {
        ...bound,
        discard: DiscardPolicy.New,
        discard_new_per_subject: true,
        duplicate_window: DEDUPLICATION * NANOS,
        // The server itself tells an agent of new mail, so no agent needs a consumer and none has to poll.
        republish: { src: `${root}.mail.box.*.*`, dest: `${root}.call.{{wildcard(1)}}`, headers_only: true },
      },
      choices.maxMailbox === undefined ? {} : bound,
    ),
    tasks: open(
      "tasks",
      { ...age, republish: { src: `${root}.tasks.log.*`, dest: `${root}.task.{{wildcard(1)}}`, headers_only: true } },
      choices.taskRetention === undefined ? {} : age,
    ),
  };
}
