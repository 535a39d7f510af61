// Makes a stream that its account and its server accept, starting from the settings that Lyceum would like.
import type { StreamInfo } from "@nats-io/jetstream";
import { FORMAT } from "../../../wire/envelope.js";
import { LyceumError, messageOf } from "../../../wire/errors.js";
import { ApiCode, apiCode } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";
import { type AccountInfo, measureFreeSpace, readAccount, storageOf } from "./free-space.js";
import type { Settings, StoreSettings } from "./stream-settings.js";

/** What is shared out where an account demands sizes, but has no limit or does not tell it. */
const ASSUMED_STORAGE = 2 ** 34;
const SMALLEST_SIZE = 64 * 1024;

/** Creates the stream. If another process is quicker, it gives that one's. */
export async function createStream(
  requests: JetStreamRequests,
  settings: StoreSettings,
  isClustered: boolean,
): Promise<StreamInfo> {
  const { name, root, required, initial, chosen } = settings;
  const metadata = { "lyceum.format": String(FORMAT) };
  // With no `duplicate_window`, the server takes two minutes, or less if its own limit or `max_age` is less.
  let config: Settings = {
    name,
    subjects: [`${root}.>`],
    allow_direct: true,
    metadata,
    ...initial,
    ...required,
    ...chosen,
  };
  for (;;) {
    try {
      return await requests.api<StreamInfo>(`STREAM.CREATE.${name}`, config);
    } catch (error) {
      if (apiCode(error) === ApiCode.streamExists) return requests.streamInfo(name);
      const change = await concession(requests, settings, config, error);
      if (!change) throw explained(error, isClustered);
      config = { ...config, ...change };
    }
  }
}

/** What to ask for in place of a setting that was refused. What the user chose is never given up. */
async function concession(
  requests: JetStreamRequests,
  { name, chosen, share }: StoreSettings,
  { max_bytes, max_consumers, num_replicas }: Settings,
  error: unknown,
): Promise<Settings | undefined> {
  const code = apiCode(error);
  // The account's own limit then holds.
  if (code === ApiCode.tooManyConsumers && max_consumers !== -1) return { max_consumers: -1 };
  if (code === ApiCode.noTier && num_replicas === undefined) {
    const tiers = Object.keys((await accountIfReadable(requests))?.tiers ?? {}).map((tier) => Number(tier.slice(1)));
    return tiers.length > 0 ? { num_replicas: Math.min(...tiers) } : undefined;
  }
  if (code === ApiCode.sizeRequired && max_bytes === undefined) {
    const account = await accountIfReadable(requests);
    if (!account) return { max_bytes: ASSUMED_STORAGE * share };
    const { limit, used, reserved, largestStream } = storageOf(account, num_replicas ?? 1);
    const fits = await measureFreeSpace(requests, { name, num_replicas: num_replicas ?? 1 });
    let free = Number.isFinite(limit) ? limit - Math.max(used, reserved) : ASSUMED_STORAGE;
    // What other streams have reserved and not used yet is not free for this one.
    const promised = Math.max(reserved - used, 0);
    // It asks for a little less, since a write between the two looks at the account would otherwise halve the size.
    while (free > SMALLEST_SIZE && !(await fits(promised + free * (15 / 16)))) free /= 2;
    return { max_bytes: Math.floor(Math.min(Math.max(free * share, SMALLEST_SIZE), largestStream)) };
  }
  const isTooLarge =
    code === ApiCode.noStorageToReserve ||
    code === ApiCode.sizeTooLarge ||
    /insufficient storage/.test(messageOf(error));
  // A quarter, so that the size that fits leaves something for the namespace's other streams.
  if (isTooLarge && chosen.max_bytes === undefined && max_bytes !== undefined && max_bytes > SMALLEST_SIZE) {
    return { max_bytes: Math.floor(max_bytes / 4) };
  }
  return undefined;
}

function accountIfReadable(requests: JetStreamRequests): Promise<AccountInfo | undefined> {
  return readAccount(requests).catch((error) => {
    if (error instanceof LyceumError) return undefined;
    throw error;
  });
}

/** A cluster finds no place for a stream while it forms, and that passes. These cases do not. */
export function explained(cause: unknown, isClustered: boolean): unknown {
  const reason = messageOf(cause);
  const final = (message: string) => new LyceumError("UNAVAILABLE", message, { cause });
  if (/peers.*(tags not matched|insufficient storage)/.test(reason) && !/offline/.test(reason)) {
    return final(`The NATS cluster has ${reason}. Check the option \`streams\` against its servers' tags and storage.`);
  }
  if (/peers|replicas/.test(reason) && !isClustered) {
    return final("The server is not part of a cluster, so it can't keep replicas. Leave out `replicas`.");
  }
  return cause;
}
