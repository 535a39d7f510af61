// The streams that a namespace has, and the settings of each. Another stream needs an entry here, and its name in
// upkeep/stream-options.ts.
import type { JetStream } from "../nats/jetstream.js";
import type { Subjects } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { StreamStore } from "./stream-store.js";
import type { StreamOptions } from "./upkeep/stream-options.js";
import type { Settings, StoreSettings } from "./upkeep/stream-settings.js";

/** The streams of a namespace. They are apart because a stream has one rule for what it keeps. */
export interface Stores {
  /** The last message of each key: records, indexes, state, receipts, schedules, steps of tasks and the like. */
  registry: StreamStore;
  /** Every message until it is taken, refusing new ones past the bound. */
  mail: StreamStore;
  /** Every message for a fixed time. */
  tasks: StreamStore;
  /** The timers of scheduled calls. It is made by the first of those. */
  schedules: StreamStore;
}

const NANOS = 1_000_000;
/** One consumer for each process that hosts agents. */
const MAX_HOSTS = 100_000;

export function openStores(
  transport: Transport,
  jetStream: JetStream,
  { namespace, root }: Subjects,
  choices: StreamOptions,
): Stores {
  const open = (name: keyof Stores, settings: Omit<StoreSettings, "name" | "root">) =>
    new StreamStore(transport, jetStream, {
      ...settings,
      name: `LYCEUM_${namespace}_${name.toUpperCase()}`,
      root: `${root}.${name}`,
      chosen: { ...settings.chosen, ...chosenFor(name, choices) },
    });
  const { maxMailbox, taskRetention } = transport.limits;
  const bound = { max_msgs_per_subject: maxMailbox };
  const age = { max_age: Math.max(taskRetention, 100) * NANOS };
  return {
    registry: open("registry", {
      required: {
        max_msgs_per_subject: 1,
        discard: "new",
        discard_new_per_subject: false,
        max_age: 0,
        allow_msg_ttl: true,
      },
      initial: { max_consumers: MAX_HOSTS },
      chosen: {},
      share: 1 / 4,
      whenShort: "keeps-reserve",
    }),
    mail: open("mail", {
      required: {
        discard: "new",
        discard_new_per_subject: true,
        max_age: 0,
        // The server itself tells an agent of new mail, so no agent needs a consumer and none has to poll.
        republish: { src: `${root}.mail.box.*.*`, dest: `${root}.call.{{wildcard(1)}}`, headers_only: true },
      },
      initial: bound,
      chosen: choices.maxMailbox === undefined ? {} : bound,
      share: 1 / 4,
      whenShort: "leaves-room",
    }),
    tasks: open("tasks", {
      required: {
        discard: "new",
        max_msgs_per_subject: -1,
        republish: { src: `${root}.tasks.log.*`, dest: `${root}.task.{{wildcard(1)}}`, headers_only: true },
      },
      initial: age,
      chosen: choices.taskRetention === undefined ? {} : age,
      share: 1 / 4,
    }),
    // The server allows schedules only where a full stream drops old messages. So writers stop before it is full.
    schedules: open("schedules", {
      required: { allow_msg_schedules: true, allow_rollup_hdrs: true, max_age: 0, max_msgs_per_subject: -1 },
      initial: {},
      chosen: {},
      share: 1 / 8,
      whenShort: "leaves-room",
    }),
  };
}

/** The user's choices that any stream can have. */
function chosenFor(name: keyof Stores, { replicas, maxBytes, placement }: StreamOptions): Settings {
  const size = maxBytes?.[name];
  const { cluster, tags } = placement ?? {};
  const place = { ...(cluster && { cluster }), ...(tags?.length && { tags }) };
  return {
    ...(replicas && { num_replicas: replicas }),
    ...(size && { max_bytes: Math.floor(size) }),
    ...(Object.keys(place).length > 0 && { placement: place as Settings["placement"] }),
  };
}
