// What the doctor asks of the NATS server: which hosts it knows, what time it is there, and how full the streams are.
import type { ConsumerInfo, StreamInfo } from "@nats-io/jetstream";
import type { StoreSnapshot } from "../../../wire/health/snapshot.js";
import { type JetStream, nothingIfNoStream } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";
import type { Subjects } from "../../nats/subjects.js";
import type { Stores } from "../../storage/stores.js";
import type { StreamStore } from "../../storage/stream-store.js";
import { measureFreeSpace, readAccount, storageOf } from "../../storage/upkeep/free-space.js";
import { WAITING_SHARES } from "../../storage/upkeep/write-quota.js";
import { type ClockReading, readClock } from "./host-questions.js";

/** A stream's limit is looked for only if the stream may have reached this part of it. */
const WORTH_MEASURING = 0.5;
const HALVINGS = 7;

export interface ServerQuestionServices {
  readonly jetStream: JetStream;
  readonly subjects: Subjects;
  readonly stores: Stores;
}

export interface StoreUsage {
  stores: StoreSnapshot[];
  /** These are undefined if the namespace has no streams. */
  maxMailbox: number | undefined;
  clock: ClockReading | undefined;
}

/** The address of each host that has a consumer (see presence.ts), and whether it is connected. */
export async function listHosts({
  jetStream,
  subjects,
  stores,
}: ServerQuestionServices): Promise<Map<string, boolean>> {
  type Page = { total: number; consumers: ConsumerInfo[] | null };
  const prefix = subjects.peer("");
  const hosts = new Map<string, boolean>();
  for (let offset = 0; ; ) {
    const page = await jetStream.run<Page | undefined>(
      ({ requests }) => requests.api<Page>(`CONSUMER.LIST.${stores.registry.settings.name}`, { offset }),
      nothingIfNoStream,
    );
    for (const { config, push_bound } of page?.consumers ?? []) {
      if (config.deliver_subject?.startsWith(prefix)) {
        hosts.set(config.deliver_subject.slice(prefix.length), push_bound === true);
      }
    }
    offset += page?.consumers?.length ?? 0;
    if (!page?.consumers?.length || offset >= page.total) return hosts;
  }
}

/** The namespaces that have a registry, up to one page of them. */
export async function listNamespaces({ jetStream }: Pick<ServerQuestionServices, "jetStream">): Promise<string[]> {
  type Page = { streams: string[] | null };
  const page = await jetStream.run<Page | undefined>(
    ({ requests }) => requests.api<Page>("STREAM.NAMES", {}),
    nothingIfNoStream,
  );
  return (page?.streams ?? []).flatMap((name) => /^LYCEUM_(.+)_REGISTRY$/.exec(name)?.[1] ?? []);
}

export async function measureStores({ jetStream, stores }: ServerQuestionServices): Promise<StoreUsage> {
  const usage: StoreUsage = { stores: [], maxMailbox: undefined, clock: undefined };
  for (const [name, store] of Object.entries(stores) as [string, StreamStore][]) {
    const measure = async ({ requests }: { requests: JetStreamRequests }) => {
      const askedAt = Date.now();
      const info = await requests.streamInfo(store.settings.name);
      const clock = readClock(Date.parse(info.ts ?? ""), askedAt);
      if (!Number.isNaN(clock.ahead) && clock.margin < (usage.clock?.margin ?? Number.POSITIVE_INFINITY)) {
        usage.clock = clock;
      }
      if (store === stores.mail) usage.maxMailbox = info.config.max_msgs_per_subject;
      // A user may lack the right to ask about the account.
      const limit = await limitOf(requests, name, store, info).catch(() => undefined);
      usage.stores.push({ stream: info.config.name, bytes: info.state.bytes, messages: info.state.messages, limit });
    };
    await jetStream.run(measure, nothingIfNoStream);
  }
  return usage;
}

async function limitOf(
  requests: JetStreamRequests,
  name: string,
  { settings }: StreamStore,
  { config, state }: StreamInfo,
): Promise<StoreSnapshot["limit"]> {
  const shares = settings.whenShort === "leaves-room" ? WAITING_SHARES : { ofStore: 1, ofStream: 1 };
  if (config.max_bytes > 0) return { bytes: config.max_bytes * shares.ofStream, setting: `streams.maxBytes.${name}` };
  if (state.bytes === 0) return undefined;
  const fits = await measureFreeSpace(requests, config);
  let [free, tooMuch] = [0, state.bytes / (WORTH_MEASURING * shares.ofStore) - state.bytes];
  if (await fits(tooMuch)) return undefined;
  for (let step = 0; step < HALVINGS; step++) {
    const middle = (free + tooMuch) / 2;
    if (await fits(middle)) free = middle;
    else tooMuch = middle;
  }
  const { limit } = storageOf(await readAccount(requests), config.num_replicas);
  const setting = Number.isFinite(limit) ? "the NATS account's max_file" : "the NATS server's max_file_store";
  return { bytes: (state.bytes + free) * shares.ofStore, setting };
}
