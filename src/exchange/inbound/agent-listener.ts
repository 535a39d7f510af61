// Where one run of an agent listens. It opens a channel for each caller that says hello, takes JSON calls and notices
// of new mail, and makes sure that the run still owns its id.
import { pause, within } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { hasCode, LyceumError } from "../../wire/errors.js";
import { fromJson, readJsonObject } from "../../wire/json.js";
import { readAddress } from "../../wire/mailbox-message.js";
import { malformed } from "../../wire/value-reader.js";
import type { Welcome } from "../channel/welcome.js";
import type { Subjects } from "../nats/subjects.js";
import type { Message, Subscription, Transport, TransportWatcher } from "../nats/transport.js";
import { notOnline, terminated } from "../registry/agent-errors.js";
import type { AgentRecord, Ended } from "../registry/agent-record.js";
import type { Presence } from "../registry/presence.js";
import type { Registry } from "../registry/registry.js";
import { storeWentBack } from "../storage/store-errors.js";
import { announcedIn } from "../storage/stored-message.js";
import type { Stores } from "../storage/stores.js";
import type { ReplacementWatcher } from "../storage/upkeep/stream-keeper.js";
import { AgentChannel, type AgentChannelUser, type DirectCallReceiver } from "./agent-channel.js";
import { readJsonCall, refuseJson } from "./json-call.js";
import { Mailbox, type MailboxOwner } from "./mailbox.js";

export interface ListenerServices {
  readonly subjects: Subjects;
  readonly transport: Transport;
  readonly stores: Stores;
  readonly registry: Pick<Registry, "read">;
  readonly presence: Pick<Presence, "onTakeover" | "offTakeover" | "lease">;
}

/** The serving side, as the exchange sees it. */
export interface CallReceiver extends DirectCallReceiver {
  /** There is mail up to this sequence number. */
  mail(sequence: number): void;
  /** Gives an error if the store has lost state that this run wrote. */
  findStateLoss(): Promise<LyceumError | undefined> | undefined;
  /** The agent can't go on: another run owns its id, the store has gone back in time, or the connection is closed. */
  evicted(error: LyceumError): void;
}

/**
 * - `verifying`: the run is starting, or may have been replaced while it was off the server, so new callers wait.
 * - `open`: it takes calls.
 * - `handing-over`: it is putting unstarted calls into its mailbox. New callers wait, or their mail would get ahead.
 * - `closing`: it is stopping, and sends new callers to its mailbox.
 * - `terminating`: it is stopping for good, and refuses new callers.
 */
type State = "verifying" | "open" | "handing-over" | "closing" | "terminating" | "closed";

const MAX_HELD = 10_000;
const SUBSCRIBE_RETRIES = 3;
const FLUSH_WAIT = 2000;
/** In a cluster, a run that has callers checks its ownership once in this many times `limits.reconnectGrace`. */
const GRACES_PER_CHECK = 5;

export class AgentListener implements TransportWatcher, ReplacementWatcher, AgentChannelUser, MailboxOwner {
  readonly subject: string;
  readonly mailbox: Mailbox;
  #disconnects = 0;
  #state: State = "verifying";
  /** What arrived in the states "verifying" and "handing-over", in order. */
  #held: Message[] = [];
  #subscription: Subscription | undefined;
  /** The open channels, by the caller's address. It is made on first use, to keep an idle agent small. */
  #channels: Map<string, AgentChannel> | undefined;
  #channelsOpened = 0;
  #ending: Ended | undefined;
  #checkedAt = performance.now();
  /** When the connection last dropped, in epoch milliseconds, until the run has been verified after that. */
  #awaySince: number | undefined;

  constructor(
    private readonly services: ListenerServices,
    readonly record: AgentRecord,
    private readonly run: string,
    readonly receiver: CallReceiver,
  ) {
    this.subject = services.subjects.agent(record.id);
    this.mailbox = new Mailbox(services, this);
  }

  /** Counts disconnects, so that a check begun before one is not trusted after it. */
  get disconnects(): number {
    return this.#disconnects;
  }

  /** Whether this run is known to own its id. */
  get isOwner(): boolean {
    return this.#state !== "verifying";
  }

  /** Listens, and tells the receiver of the mail that waits before any new call. */
  async open(): Promise<void> {
    const { transport, stores } = this.services;
    transport.watch(this);
    this.services.presence.onTakeover(this.run, () => this.confirmOwnership());
    stores.registry.watchReplacement(this);
    stores.mail.watchReplacement(this);
    const subscribe = () => transport.subscribe(this.subject, (message) => this.#receive(message));
    this.#subscription = subscribe();
    await this.#resume();
    for (let tries = 0; tries < SUBSCRIBE_RETRIES; tries++) {
      const retry = transport.retryIfDoubtful(this.#subscription, subscribe);
      if (!retry) break;
      this.#subscription = await retry;
      if (this.#state === "closed") return this.#subscription.unsubscribe();
      this.receiver.mail(await this.mailbox.lastSequence());
    }
    if (!transport.failure) transport.checkAccepted(this.#subscription);
  }

  /** Throws unless the record still names this run. A run that has been replaced is stopped. */
  async confirmOwnership(): Promise<void> {
    const record = await this.services.registry.read(this.record.id);
    if (record?.owner?.run === this.run) return;
    const message = "The agent was off the server for too long, and its id has been taken over or terminated.";
    const error = this.#wentBack(record)
      ? storeWentBack(this.record.id, "record")
      : new LyceumError("ID_TAKEN", message);
    if (this.#state !== "closed") this.receiver.evicted(error);
    throw error;
  }

  /** In a cluster, the run's node can be cut off while its connection looks fine. So ownership is checked at times. */
  channelInUse(now: number): void {
    const { connection, limits } = this.services.transport;
    if (now - this.#checkedAt > GRACES_PER_CHECK * limits.reconnectGrace && connection.info?.cluster) this.#recheck();
  }

  /** The channel to a caller, which is opened if there is none. */
  channelTo(from: string): AgentChannel {
    this.#channels ??= new Map();
    let channel = this.#channels.get(from);
    if (!channel) {
      channel = new AgentChannel(this.services, this, from, `${this.run}-${++this.#channelsOpened}`);
      channel.open();
      if (this.#state !== "open" && this.#state !== "verifying") channel.stopTaking();
      this.#channels.set(from, channel);
    }
    return channel;
  }

  /** Opens a channel for a caller that has sent no hello. Gives nothing if the caller had better send one. */
  offerChannel(from: string): Welcome | undefined {
    if (this.#state !== "open" || this.services.transport.subscriptionRefusal) return undefined;
    return this.#welcomeWithChannel(from);
  }

  channelClosed(channel: AgentChannel): void {
    this.#channels?.delete(channel.from);
  }

  /** Takes no more calls. Callers hear of it at `sendCallersAway`. */
  stopTaking(): void {
    this.#state = "handing-over";
    for (const channel of this.#allChannels()) channel.stopTaking();
  }

  /** Tells the callers that the run is stopping, so that they send their calls elsewhere. */
  sendCallersAway(terminating: boolean, ending: Ended | undefined): void {
    this.#ending = ending;
    this.#state = terminating ? "terminating" : "closing";
    for (const channel of this.#allChannels()) channel.announceClosing();
    this.#receiveHeld();
  }

  /** Gives the callers a moment to get their last answers. */
  async flush(): Promise<void> {
    const channels = this.#allChannels();
    if (channels.length === 0 || this.services.transport.failure) return;
    const progress = () => channels.reduce((sum, channel) => sum + channel.lastAcknowledged, 0);
    const flushed = Promise.all(channels.map((channel) => channel.confirmed()));
    // A large answer may take longer than the wait, and is given the time while it moves.
    for (let before = -1; progress() > before; ) {
      before = progress();
      if (Array.isArray(await within(FLUSH_WAIT, flushed))) return;
    }
  }

  close(): void {
    this.#state = "closed";
    this.#subscription?.unsubscribe();
    this.services.transport.unwatch(this);
    this.services.stores.registry.unwatchReplacement(this);
    this.services.stores.mail.unwatchReplacement(this);
    this.services.presence.offTakeover(this.run);
    for (const channel of this.#allChannels()) channel.close();
  }

  disconnected(): void {
    this.#disconnects++;
    this.#awaySince ??= Date.now();
    this.mailbox.rewinds.suspect();
    if (this.#state === "open") this.#state = "verifying";
  }

  reconnected(): void {
    for (const channel of this.#allChannels()) channel.reconnected();
    if (this.#state === "verifying") void this.#verify();
  }

  /** The store may be another one now, as after a reconnect. Calls go on while that is checked. */
  streamReplaced(): void {
    this.mailbox.rewinds.suspect();
    if (this.#state !== "open") return;
    this.#confirmStore()
      .then(async () => this.receiver.mail(await this.mailbox.lastSequence()))
      .catch(() => {});
  }

  /** A run that has started, and then may not listen any more, would look alive and answer nobody. */
  denied(subject: string, error: LyceumError): void {
    if (subject === this.subject && this.#subscription?.isClosed() && this.#disconnects > 0)
      this.receiver.evicted(error);
  }

  failed(error: LyceumError): void {
    if (error.code === "CLOSED") this.receiver.evicted(error);
  }

  #recheck(): void {
    this.#checkedAt = performance.now();
    this.confirmOwnership().catch(() => {});
  }

  /** Whether a record that does not name this run is from before its claim. Only a long absence explains a missing one. */
  #wentBack(record: AgentRecord | undefined): boolean {
    if (record) return record.owner ? record.since < this.record.since : record.since <= this.record.since;
    return Date.now() - (this.#awaySince ?? Date.now()) < this.services.transport.limits.terminatedRetention;
  }

  /** Throws, and stops the run, unless the store still has its record and its state. */
  async #confirmStore(): Promise<void> {
    await this.confirmOwnership();
    this.#awaySince = undefined;
    // The mail stream may be the only one that is gone. Nothing else would make it again.
    this.services.stores.mail.create().catch(() => {});
    const loss = await this.receiver.findStateLoss();
    if (!loss) return;
    this.receiver.evicted(loss);
    throw loss;
  }

  async #verify(): Promise<void> {
    const { transport } = this.services;
    const disconnects = this.#disconnects;
    while (this.#state === "verifying" && this.#disconnects === disconnects && !transport.signal.aborted) {
      try {
        await this.#confirmStore();
        return await this.#resume(disconnects);
      } catch (error) {
        if (hasCode(error, "ID_TAKEN")) return;
        await pause(1000, transport.signal);
      }
    }
  }

  async #resume(disconnects = this.#disconnects): Promise<void> {
    const last = await this.mailbox.lastSequence();
    if (this.#state !== "verifying" || this.#disconnects !== disconnects) return;
    this.#state = "open";
    this.receiver.mail(last);
    this.#receiveHeld();
  }

  #receiveHeld(): void {
    const held = this.#held;
    this.#held = [];
    for (const message of held) this.#receive(message);
  }

  #receive(message: Message): void {
    const { transport, subjects } = this.services;
    if (this.#state === "verifying" || this.#state === "handing-over") {
      if (this.#held.length < MAX_HELD) this.#held.push(message);
      return;
    }
    const stored = announcedIn(message);
    if (stored) {
      this.mailbox.rewinds.noteAnnounced(stored);
      return this.receiver.mail(stored.sequence);
    }
    if (message.reply && !subjects.allowsReply(message.reply)) {
      return report.malformed(malformed("its reply subject belongs to the server or to an agent"), this.record.id);
    }
    try {
      const request = readJsonObject(message.data, fromJson);
      checkFormat(request.v ?? FORMAT, "The request");
      if (typeof request.mail === "number") this.receiver.mail(request.mail);
      else if (this.#state === "terminating") throw terminated(this.record.id, { ending: this.#ending });
      else if (request.hello !== undefined) this.#welcome(readAddress(request.hello), message.reply);
      else if (this.#state === "open") this.receiver.call(readJsonCall(transport, message, request));
      else throw notOnline(this.record.id);
    } catch (error) {
      if (!hasCode(error, "AGENT_TERMINATED", "AGENT_OFFLINE")) report.malformed(error, this.record.id);
      refuseJson(transport, message.reply, error);
    }
  }

  #welcome(from: string, reply: string | undefined): void {
    if (!reply) return;
    const { type, mailbox } = this.record;
    const { subscriptionRefusal } = this.services.transport;
    if (subscriptionRefusal && this.#state === "open" && !this.#channels?.has(from)) throw subscriptionRefusal;
    const welcome = this.#state === "open" ? this.#welcomeWithChannel(from) : { v: FORMAT, type, mailbox };
    this.services.transport.publish(reply, JSON.stringify(welcome));
  }

  #welcomeWithChannel(from: string): Welcome {
    const { type, mailbox } = this.record;
    return { v: FORMAT, type, mailbox, channel: this.channelTo(from).name };
  }

  #allChannels(): AgentChannel[] {
    return [...(this.#channels?.values() ?? [])];
  }
}
