// Finds out how much more a stream could store before its account or its server is full.
import type { JetStreamAccountStats, StreamInfo } from "@nats-io/jetstream";
import { ApiCode, apiCode } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";

/** An account's file storage, as a stream with some number of replicas sees it. Sizes are those of one replica. */
export interface AccountStorage {
  /** Infinite if the account has none. */
  limit: number;
  used: number;
  /** The sum of the sizes that its streams state. */
  reserved: number;
  /** The largest size that one stream may state. */
  largestStream: number;
}

/** What an account uses and may use. The client's type for it leaves some of this out. */
export interface AccountInfo extends Pick<JetStreamAccountStats, "limits" | "storage"> {
  reserved_storage?: number;
  tiers?: Record<string, AccountInfo>;
}

export function readAccount(requests: JetStreamRequests): Promise<AccountInfo> {
  return requests.api("INFO", {});
}

/** An account has one set of limits for all its streams, or a "tier" of limits for each number of replicas. */
export function storageOf(account: AccountInfo, replicas: number): AccountStorage {
  const tier = account.tiers?.[`R${replicas}`];
  const { limits, storage, reserved_storage = 0 } = tier ?? account;
  const sharedBy = tier ? 1 : replicas;
  return {
    limit: limits.max_storage < 0 ? Number.POSITIVE_INFINITY : limits.max_storage / sharedBy,
    used: storage / replicas,
    reserved: reserved_storage / sharedBy,
    largestStream: limits.storage_max_stream_bytes > 0 ? limits.storage_max_stream_bytes : Number.POSITIVE_INFINITY,
  };
}

/** Gives a way to ask whether so many more bytes would fit now. `existing` is the stream, once there is one. */
export async function measureFreeSpace(
  requests: JetStreamRequests,
  { name, num_replicas }: { name: string; num_replicas: number },
  existing?: StreamInfo,
): Promise<(bytes: number) => Promise<boolean>> {
  const { limit, used, reserved } = storageOf(await readAccount(requests), num_replicas);
  return async (bytes) => {
    if (used + bytes > limit) return false;
    // What the account has reserved, the server no longer counts as available.
    if (num_replicas === 1 && !(await serverHas(requests, name, Math.ceil(used + bytes - reserved)))) return false;
    if (!existing?.cluster?.name || Number.isFinite(limit)) return true;
    // Which nodes hold the account's other streams is not known, so only this one's bytes count.
    return clusterHas(requests, existing, Math.ceil(existing.state.bytes + bytes - reserved));
  };
}

/**
 * A server tells only its administrator how much it may store. But a lone one refuses a stream that is too large before
 * it looks at the other settings. So this asks for a stream of that size with an invalid setting, which creates nothing
 * either way, and sees which refusal comes. A cluster always names the invalid setting.
 */
async function serverHas(requests: JetStreamRequests, name: string, bytes: number): Promise<boolean> {
  if (bytes <= 0) return true;
  const refusal = await requests
    .api(`STREAM.CREATE.${name}`, { name, storage: "file", max_bytes: bytes, duplicate_window: -1 })
    .catch((error) => error);
  return apiCode(refusal) !== ApiCode.noStorageToReserve;
}

/**
 * A cluster's leader compares a size with its own limit only in an update. So this asks for one that can't be carried
 * out: no server has its tag, and a cluster does not move a stream and change its replicas in one step.
 */
async function clusterHas(requests: JetStreamRequests, { config, state }: StreamInfo, bytes: number): Promise<boolean> {
  const { name, num_replicas } = config;
  if (bytes <= state.bytes) return true;
  // A leaf node has a cluster's name even when it is alone. Only a real cluster lets this size pass.
  if (num_replicas === 1 && !(await serverHas(requests, name, Number.MAX_SAFE_INTEGER))) return true;
  const impossible = { num_replicas: num_replicas === 2 ? 3 : 2, placement: { tags: ["lyceum-no-such-tag"] } };
  const isRefused = async (max_bytes: number) => {
    const update = requests.api(`STREAM.UPDATE.${name}`, { ...config, ...impossible, max_bytes });
    return apiCode(await update.catch((error) => error)) === ApiCode.noStorageToReserve;
  };
  // A leader that could not hold the stream as it is, perhaps because it only votes, says nothing about the other nodes.
  return !(await isRefused(bytes)) || isRefused(state.bytes + 1);
}
