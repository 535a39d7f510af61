import { pause, within } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { hasCode, LyceumError } from "../../wire/errors.js";
import { fromJson, readJsonObject } from "../../wire/json.js";
import { readAddress } from "../../wire/mailbox-message.js";
import { malformed } from "../../wire/value-reader.js";
import type { Exchange } from "../exchange.js";
import type { Message, Subscription, TransportWatcher } from "../nats/transport.js";
import type { Welcome } from "../outbound/agent-locator.js";
import { notOnline, terminated } from "../registry/agent-errors.js";
import type { AgentRecord, Ended } from "../registry/agent-record.js";
import { announced } from "../storage/stored-message.js";
import { AgentChannel } from "./agent-channel.js";
import type { IncomingCall } from "./incoming-call.js";
import { readJsonCall, refuseJson } from "./json-call.js";
import { Mailbox } from "./mailbox.js";

/** The serving side, as the exchange sees it. */
export interface CallReceiver {
  call(call: IncomingCall): void;
  /** There is mail up to this sequence number. */
  mail(sequence: number): void;
  /** Moves a caller's direct calls that have not started to the mailbox, since its next call goes there. */
  moveToMailbox(from: string): Promise<void>;
  /** The agent can't go on: another run owns its id, or the connection is closed. */
  evicted(error: LyceumError): void;
}

/**
 * - `verifying`: it may have been replaced while it was away, so new callers wait.
 * - `handing-over`: it is putting unstarted calls into its mailbox, and new mail must not get ahead of them.
 */
type State = "verifying" | "open" | "handing-over" | "closing" | "terminating" | "closed";

const MAX_HELD = 10_000;
const FLUSH_WAIT = 2000;
const GRACES_PER_CHECK = 5;

/** Where one run of an agent listens: it greets callers, and takes JSON calls and word of mail. */
export class AgentListener implements TransportWatcher {
  readonly subject: string;
  readonly mailbox: Mailbox;
  /** Counts disconnects, so that a check begun before one is not trusted after it. */
  absences = 0;
  #state: State = "verifying";
  #held: Message[] = [];
  #subscription: Subscription | undefined;
  #sessions: Map<string, AgentChannel> | undefined;
  #channels = 0;
  #ending: Ended | undefined;
  #checkedAt = performance.now();

  constructor(
    readonly exchange: Exchange,
    readonly record: AgentRecord,
    readonly run: string,
    readonly receiver: CallReceiver,
  ) {
    this.subject = exchange.subjects.agent(record.id);
    this.mailbox = new Mailbox(this);
  }

  /** Whether this run is known to own its id. */
  get isOwner(): boolean {
    return this.#state !== "verifying";
  }

  /** Listens, and tells the receiver of the mail that waits before any new call. */
  async open(): Promise<void> {
    const { transport } = this.exchange;
    transport.watch(this);
    this.exchange.presence.doubts.set(this.run, () => this.#recheck());
    this.#subscription = transport.subscribe(this.subject, (message) => this.#receive(message));
    await this.#resume();
    if (this.#subscription.isClosed() && !transport.failure) {
      const message = `The NATS server denied permission to subscribe to ${this.subject}. Grant it to this user.`;
      throw new LyceumError("UNAVAILABLE", message);
    }
  }

  /** Throws unless the record still names this run. A run that has been replaced is stopped. */
  async confirm(): Promise<void> {
    const record = await this.exchange.registry.read(this.record.id);
    if (record?.owner?.run === this.run) return;
    const message = "The agent was off the server for too long, and its id has been taken over or terminated.";
    const error = new LyceumError("ID_TAKEN", message);
    if (this.#state !== "closed") this.receiver.evicted(error);
    throw error;
  }

  /** It has callers. In a cluster its node may have been cut off meanwhile, of which its connection shows nothing. */
  inUse(now: number): void {
    const { connection, limits } = this.exchange.transport;
    if (now - this.#checkedAt > GRACES_PER_CHECK * limits.reconnectGrace && connection.info?.cluster) this.#recheck();
  }

  /** The way back to a caller. */
  session(from: string): AgentChannel {
    this.#sessions ??= new Map();
    let session = this.#sessions.get(from);
    if (!session) {
      session = new AgentChannel(this, from, `${this.run}-${++this.#channels}`);
      if (this.#state !== "open" && this.#state !== "verifying") session.stopTaking();
      this.#sessions.set(from, session);
    }
    return session;
  }

  dropSession(session: AgentChannel): void {
    this.#sessions?.delete(session.from);
  }

  /** Takes no more calls. Callers hear of it at `sendCallersAway`. */
  stopTaking(): void {
    this.#state = "handing-over";
    for (const session of this.#allSessions()) session.stopTaking();
  }

  sendCallersAway(terminating: boolean, ending: Ended | undefined): void {
    this.#ending = ending;
    this.#state = terminating ? "terminating" : "closing";
    for (const session of this.#allSessions()) session.announceClosing();
    this.#release();
  }

  /** Gives the callers a moment to get their last answers. */
  async flush(): Promise<void> {
    const sessions = this.#allSessions();
    if (sessions.length === 0 || this.exchange.transport.failure) return;
    const progress = () => sessions.reduce((sum, { channel }) => sum + channel.acknowledged, 0);
    const flushed = Promise.all(sessions.map((session) => session.confirmed()));
    // A large answer may take longer than the wait, and is given the time while it moves.
    for (let before = -1; progress() > before; ) {
      before = progress();
      if (Array.isArray(await within(FLUSH_WAIT, flushed))) return;
    }
  }

  close(): void {
    this.#state = "closed";
    this.#subscription?.unsubscribe();
    this.exchange.transport.unwatch(this);
    this.exchange.presence.doubts.delete(this.run);
    for (const session of this.#allSessions()) session.close();
  }

  disconnected(): void {
    this.absences++;
    if (this.#state === "open") this.#state = "verifying";
  }

  reconnected(): void {
    for (const session of this.#allSessions()) session.channel.reconnected();
    if (this.#state === "verifying") void this.#verify();
  }

  failed(error: LyceumError): void {
    if (error.code === "CLOSED") this.receiver.evicted(error);
  }

  #recheck(): void {
    this.#checkedAt = performance.now();
    this.confirm().catch(() => {});
  }

  async #verify(): Promise<void> {
    const { transport } = this.exchange;
    const absences = this.absences;
    while (this.#state === "verifying" && this.absences === absences && !transport.signal.aborted) {
      try {
        await this.confirm();
        return await this.#resume(absences);
      } catch (error) {
        if (hasCode(error, "ID_TAKEN")) return;
        await pause(1000, transport.signal);
      }
    }
  }

  async #resume(absences = this.absences): Promise<void> {
    const last = await this.mailbox.lastSequence();
    if (this.#state !== "verifying" || this.absences !== absences) return;
    this.#state = "open";
    this.receiver.mail(last);
    this.#release();
  }

  #release(): void {
    const held = this.#held;
    this.#held = [];
    for (const message of held) this.#receive(message);
  }

  #receive(message: Message): void {
    const { transport, subjects } = this.exchange;
    if (this.#state === "verifying" || this.#state === "handing-over") {
      if (this.#held.length < MAX_HELD) this.#held.push(message);
      return;
    }
    const stored = announced(message);
    if (stored) return this.receiver.mail(stored);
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
    const welcome: Welcome = { v: FORMAT, type, mailbox };
    if (this.#state === "open") welcome.channel = this.session(from).name;
    this.exchange.transport.publish(reply, JSON.stringify(welcome));
  }

  #allSessions(): AgentChannel[] {
    return [...(this.#sessions?.values() ?? [])];
  }
}
