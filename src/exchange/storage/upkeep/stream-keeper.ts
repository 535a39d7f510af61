// Sees to it that a stream exists and has safe settings, for as long as this process hosts agents.
//
// Nothing that the server once said is taken to be true for good. An operator can change, delete or restore a stream at
// any time, and a server can come back with another disk. So the stream is looked at again after each sign of that,
// and now and then while it is written to.
import type { StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { inCleanContext } from "../../../async/clean-context.js";
import { pause } from "../../../async/timers.js";
import { storageReport } from "../../../telemetry/storage-reports.js";
import { checkFormat } from "../../../wire/envelope.js";
import { LyceumError, messageOf } from "../../../wire/errors.js";
import { ApiCode, apiCode, type JetStream } from "../../nats/jetstream.js";
import type { JetStreamRequests } from "../../nats/jetstream-requests.js";
import type { Subscription, Transport, TransportWatcher } from "../../nats/transport.js";
import type { Reserve } from "./reserve.js";
import { createStream, explained } from "./stream-creation.js";
import {
  arePrecautions,
  defectOf,
  differences,
  repairs,
  type Settings,
  type StoreSettings,
  weaknessOf,
} from "./stream-settings.js";

const CHECK_EVERY = 30_000;
/** A lower size is set only while the stream holds less than this part of it, since others may be writing. */
const SAFE_FILL = 0.75;

/** Hears that a stream may have been deleted, made anew or restored, although the connection did not drop. */
export interface ReplacementWatcher {
  streamReplaced(): void;
}

export class StreamKeeper implements TransportWatcher {
  /** The latest look at the stream. One that fails or is outdated is forgotten. */
  #check: { done: Promise<void>; at: number } | undefined;
  /** The server's announcements about the stream. Set from the first successful look on. */
  #advisories: Subscription | undefined;
  readonly #watchers = new Set<ReplacementWatcher>();
  /** What has been logged, so that a fault that stays is told once. */
  readonly #reported = new Set<string>();

  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly settings: StoreSettings,
    private readonly reserve: Reserve | undefined,
  ) {}

  /** Whether this process has asked for the stream. One that only calls agents never does. */
  get isKeeping(): boolean {
    return this.#advisories !== undefined;
  }

  /** Makes the stream if it is missing, and mends its settings. A recent look at it is shared. */
  ensure(): Promise<void> {
    if (this.#check && performance.now() - this.#check.at < CHECK_EVERY) return this.#check.done;
    // The promise is kept, and would keep the call that made it.
    const check = { done: inCleanContext(() => this.#look()), at: performance.now() };
    this.#check = check;
    check.done.catch(() => {
      if (this.#check === check) this.outdate();
    });
    return check.done;
  }

  /** Looks again in the background, if that is due. */
  refresh(): void {
    if (this.isKeeping) void this.ensure();
  }

  /** The stream may have changed at this time, so a look from before it no longer counts. */
  outdate(at = Number.POSITIVE_INFINITY): void {
    if (this.#check && this.#check.at < at) this.#check = undefined;
  }

  watch(watcher: ReplacementWatcher): void {
    this.#watchers.add(watcher);
  }

  unwatch(watcher: ReplacementWatcher): void {
    this.#watchers.delete(watcher);
  }

  disconnected(): void {
    this.outdate();
  }

  failed({ code }: LyceumError): void {
    if (code === "CLOSED") this.#advisories?.unsubscribe();
  }

  async #look(): Promise<void> {
    const { name } = this.settings;
    let info = await this.jetStream.run(({ requests }) =>
      requests.streamInfo(name).catch((error) => {
        if (apiCode(error) !== ApiCode.streamNotFound) throw error;
        return createStream(requests, this.settings, this.#isClustered);
      }),
    );
    checkFormat(Number(info.config.metadata?.["lyceum.format"]) || undefined, `The stream ${name}`);
    const defect = defectOf(info.config);
    if (defect) {
      const message = `The stream ${name} ${defect}, so Lyceum can't keep its data there. Back it up, and restore it without that setting.`;
      throw new LyceumError("UNAVAILABLE", message);
    }
    const weakness = weaknessOf(info.config);
    if (weakness && this.#isFirstReport(weakness)) storageReport.weakness(name, weakness);
    info = await this.#mend(info);
    // Only the first time, or two hosts that were given different options would undo each other's for ever.
    if (!this.isKeeping) info = await this.#applyChoices(info);
    await this.reserve?.fill(info);
    this.#listen();
  }

  /** A user who may not change the stream can still use it, and is told what to change. */
  async #mend(info: StreamInfo): Promise<StreamInfo> {
    const { name } = this.settings;
    const changes = repairs(info.config, this.settings);
    if (Object.keys(changes).length === 0) return info;
    const listed = JSON.stringify(changes);
    const isHarmless = arePrecautions(info.config, changes);
    try {
      const mended = await this.#update(info, changes);
      if (!isHarmless) storageReport.mended(name, listed);
      return mended;
    } catch (error) {
      if (!isHarmless && this.#isFirstReport(listed)) storageReport.notMended(name, listed, messageOf(error));
      return info;
    }
  }

  async #applyChoices(info: StreamInfo): Promise<StreamInfo> {
    const { placement, ...changes } = differences(info.config, this.settings.chosen);
    for (const key of ["max_bytes", "max_msgs_per_subject"] as const) {
      const limit = changes[key];
      const isLower = limit !== undefined && (info.config[key] <= 0 || limit < info.config[key]);
      if (!isLower || (await this.#staysWithin(info, key, limit))) continue;
      storageReport.notLowered(this.settings.name, JSON.stringify({ [key]: limit }));
      delete changes[key];
    }
    // The window may not be longer than `max_age`. Zero leaves it to the server.
    const updated = await this.#update(info, changes.max_age ? { ...changes, duplicate_window: 0 } : changes);
    // The server does not move a stream and change its replicas in one step.
    return this.#update(updated, placement ? { placement } : {});
  }

  /** Whether the stream keeps all its messages under a lower limit. The server would delete those over it. */
  async #staysWithin({ state }: StreamInfo, key: "max_bytes" | "max_msgs_per_subject", limit: number) {
    if (key === "max_bytes") return state.bytes <= limit * SAFE_FILL;
    if (state.messages <= limit) return true;
    const { name, root } = this.settings;
    const listed = await this.jetStream.run(({ manager }) =>
      manager.streams.info(name, { subjects_filter: `${root}.>` }),
    );
    return Object.values(listed.state.subjects ?? {}).every((count) => count <= limit);
  }

  async #update(info: StreamInfo, changes: Settings): Promise<StreamInfo> {
    if (Object.keys(changes).length === 0) return info;
    return this.jetStream.run(({ requests }) =>
      updateStream(requests, { ...info.config, ...changes }).catch((error) => {
        throw explained(error, this.#isClustered);
      }),
    );
  }

  /** A user who may not subscribe to these has only the other signs. */
  #listen(): void {
    if (this.#advisories) return;
    this.transport.watch(this);
    this.#advisories = this.transport.subscribe(`$JS.EVENT.ADVISORY.STREAM.*.${this.settings.name}`, ({ subject }) => {
      void this.#announced(subject.split(".")[4] as string);
    });
  }

  async #announced(event: string): Promise<void> {
    if (!["UPDATED", "CREATED", "DELETED", "RESTORE_COMPLETE", "LEADER_ELECTED"].includes(event)) return;
    this.outdate();
    if (event === "UPDATED") return this.refresh();
    // A restore begins by deleting the stream, and fails if somebody makes a new one.
    if (event === "DELETED") await pause(this.transport.limits.reconnectGrace, this.transport.signal);
    if (!this.transport.signal.aborted) for (const watcher of this.#watchers) watcher.streamReplaced();
  }

  #isFirstReport(fault: string): boolean {
    return !this.#reported.has(fault) && Boolean(this.#reported.add(fault));
  }

  get #isClustered(): boolean {
    return Boolean(this.transport.connection.info?.cluster);
  }
}

/** An update is refused for any setting that is over a limit, also if the limit was lowered after the stream was made. */
async function updateStream(requests: JetStreamRequests, config: StreamConfig): Promise<StreamInfo> {
  try {
    return await requests.api<StreamInfo>(`STREAM.UPDATE.${config.name}`, config);
  } catch (error) {
    if (apiCode(error) === ApiCode.tooManyConsumers && config.max_consumers > 0) {
      return updateStream(requests, { ...config, max_consumers: -1 });
    }
    if (/duplicates window/.test(messageOf(error)) && config.duplicate_window > 0) {
      return updateStream(requests, { ...config, duplicate_window: 0 });
    }
    throw error;
  }
}
