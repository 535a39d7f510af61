// Keeps a little of a small store filled with padding, and gives that up when the store is full.
//
// Launching an agent to read its mail takes a few writes. So without a reserve, a store that something else has filled
// could not be emptied that way.
import type { StreamInfo } from "@nats-io/jetstream";
import { storageReport } from "../../../telemetry/storage-reports.js";
import type { JetStream } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";
import type { Transport } from "../../nats/transport.js";
import { measureFreeSpace } from "./free-space.js";

/** A store with this much free needs no reserve yet. */
const PLENTY = 2 ** 30;
const PLENTY_HOLDS = 30_000;
/** A server lets one message pass its limit, so the reserve must be larger than a message where it can be. */
const LARGEST = 2 ** 20;
const PIECE = 16 * 1024;

export class Reserve {
  /** Until this time, the store is taken to have the plenty that `fill` last found. */
  #plentyUntil = 0;

  constructor(
    private readonly transport: Pick<Transport, "partSize" | "headers">,
    private readonly jetStream: JetStream,
    private readonly stream: { name: string; root: string },
  ) {}

  /** Fills the reserve as far as there is room. It makes one try, and the stream works without it. */
  async fill(info: StreamInfo): Promise<void> {
    await this.jetStream.run(({ requests }) => this.#fill(requests, info).catch(() => {}));
  }

  /**
   * Whether a write that found no room may have the reserve. What expires anyway may not. Where only the registry itself
   * is full, reading mail frees none of it, so the reserve is kept for launching and ending agents.
   */
  isFor(key: string, ttl: number | undefined, full: "stream" | "store"): boolean {
    return ttl === undefined && (full === "store" || /^(agent|type|capability)\./.test(key));
  }

  /** Whether the stream could not grow by another eighth. It says no if that can't be found out. */
  async isNearlyFull(): Promise<boolean> {
    if (performance.now() < this.#plentyUntil) return false;
    const ask = async (requests: JetStreamRequests) => {
      const { config, state } = await requests.streamInfo(this.stream.name);
      if (config.max_bytes > 0 && state.bytes * (9 / 8) > config.max_bytes) return true;
      const fits = await measureFreeSpace(requests, config);
      return !(await fits(state.bytes / 8 + PIECE));
    };
    return this.jetStream.run(({ requests }) => ask(requests).catch(() => false));
  }

  /** Deletes the padding, if there is any. */
  async release(): Promise<void> {
    const { name, root } = this.stream;
    const { purged } = await this.jetStream.run(({ manager }) =>
      manager.streams.purge(name, { filter: `${root}.reserve.*` }),
    );
    if (purged > 0) storageReport.reserveUsed(name);
  }

  async #fill(requests: JetStreamRequests, info: StreamInfo): Promise<void> {
    const { name, root } = this.stream;
    const piece = Math.min(PIECE, this.transport.partSize);
    const size = await wantedSize(requests, info);
    this.#plentyUntil = size === "none" ? performance.now() + PLENTY_HOLDS : 0;
    const pieces = size === "none" ? 0 : Math.floor(size / piece);
    if (pieces <= 0) return;
    const { subjects = {} } = (await requests.streamInfo(name, { subjects_filter: `${root}.reserve.*` })).state;
    const missing = Array.from({ length: pieces }, (_, index) => `${root}.reserve.${index}`).filter(
      (subject) => !subjects[subject],
    );
    const padding = new Uint8Array(piece);
    await Promise.all(missing.map((subject) => requests.publish(subject, padding, this.transport.headers({}))));
  }
}

async function wantedSize(requests: JetStreamRequests, { config, state }: StreamInfo): Promise<number | "none"> {
  if (config.max_bytes > 0) return Math.min(LARGEST, (config.max_bytes - state.bytes) / 16);
  const fits = await measureFreeSpace(requests, config);
  if (await fits(PLENTY)) return "none";
  let size = LARGEST;
  while (size >= PIECE && !(await fits(4 * size))) size /= 2;
  return size;
}
