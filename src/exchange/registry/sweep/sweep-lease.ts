// The lease that lets one host of a namespace sweep it at a time, and not more often than is needed.
import { FORMAT } from "../../../wire/envelope.js";
import type { StreamStore } from "../../storage/stream-store.js";

const KEY = "sweep";
const CONTENT = Buffer.from(JSON.stringify({ v: FORMAT }));
/** A sweep renews its lease this often, which is well within the shortest interval that any host can have. */
const RENEWAL = 300;

/**
 * The lease lasts for its holder's interval between sweeps. A host with shorter retention limits has a shorter one, and
 * takes the lease over once it has seen it unchanged for that long.
 */
export class SweepLease {
  /** The lease's sequence number when this host last looked at it or wrote it. */
  #seen: number | undefined;
  #writtenAt = 0;

  constructor(
    private readonly registry: StreamStore,
    private readonly interval: number,
  ) {}

  /** Whether it is this host's turn. It is to be asked once per interval. */
  async take(): Promise<boolean> {
    const before = this.#seen;
    this.#seen = (await this.registry.last(KEY))?.sequence;
    return (this.#seen === undefined || this.#seen === before) && this.#write();
  }

  /** Whether this host still has the lease. */
  async keep(): Promise<boolean> {
    return performance.now() - this.#writtenAt < RENEWAL || this.#write();
  }

  async #write(): Promise<boolean> {
    const put = (expected: number) => this.registry.put(KEY, CONTENT, { expected, ttl: this.interval });
    let position = await put(this.#seen ?? 0);
    // It may have expired just now.
    if (position === "conflict" && this.#seen !== undefined) position = await put(0);
    if (typeof position === "string") return false;
    this.#seen = position.sequence;
    this.#writtenAt = performance.now();
    return true;
  }
}
