// Everything that one manager sends to one agent. A call goes directly over a channel if the agent is online, and into
// its mailbox if it is not or if the call is durable. The router keeps the calls in order, whichever way each goes.

import { BoundedSet } from "../../async/bounded-set.js";
import { type Frame, frameHead, Kind, NO_TERMS, outcomeIn, writeTerms } from "../../wire/envelope.js";
import { type CancelCode, LyceumError, quote } from "../../wire/errors.js";
import type { Outcome } from "../../wire/outcome.js";
import { BYE, isBye, opensChannel } from "../channel/packet.js";
import type { Subjects } from "../nats/subjects.js";
import type { Message, Ticker, Transport, TransportWatcher } from "../nats/transport.js";
import { lost } from "../registry/agent-errors.js";
import type { KeyStarter } from "../registry/keyed/key-starter.js";
import type { Presence } from "../registry/presence.js";
import type { Registry } from "../registry/registry.js";
import type { Stores } from "../storage/stores.js";
import { type AgentLocation, locateAgent, mailboxLocation } from "./agent-locator.js";
import { CallerChannel, type CallerChannelUser } from "./caller-channel.js";
import { MailboxSender } from "./mailbox-sender.js";
import { MailboxWatcher, type MailboxWatcherUser } from "./mailbox-watcher.js";
import { OpenCalls } from "./open-calls.js";
import { type OutgoingCall, WAITING } from "./outgoing-call.js";

/** A router that has had no call for this long ends. */
const IDLE = 10_000;
/** An agent that was heard this recently still has its mailbox, so the registry need not be asked. */
const RECENTLY_HEARD = 1000;
const CLOSED_CHANNELS_REMEMBERED = 100;
const CANCELLED_CALLS_REMEMBERED = 1000;

/** What a router and its parts use. All the routers of a manager share one such object. */
export interface RouterServices {
  /** The manager's address. */
  readonly peer: string;
  readonly subjects: Subjects;
  readonly transport: Transport;
  readonly stores: Pick<Stores, "mail">;
  readonly registry: Pick<Registry, "read" | "isOnline" | "runState" | "crashes">;
  readonly presence: Pick<Presence, "of">;
  readonly keys: Pick<KeyStarter, "recordOf" | "isKey" | "start" | "startSoon" | "startSubject">;
  finishLater(work: Promise<unknown>): void;
}

/** Hears of a router's changes, in order to hand each arriving packet to its channel. */
export interface RouterObserver {
  channelOpened(channel: CallerChannel): void;
  channelClosed(channel: CallerChannel): void;
  routerEnded(router: CallRouter): void;
}

/** A channel that takes new calls, and what the agent's welcome said. */
interface DirectRoute {
  channel: CallerChannel;
  location: AgentLocation;
}

export class CallRouter implements Ticker, TransportWatcher, CallerChannelUser, MailboxWatcherUser {
  readonly subject: string;
  readonly #calls = new OpenCalls();
  readonly #watcher: MailboxWatcher;
  readonly #sender: MailboxSender;
  /** The open channels, by name. Beside the current one, those of stopping runs still bring answers. */
  readonly #channels = new Map<string, CallerChannel>();
  /** A late packet or welcome must not open one of these again. */
  readonly #closedChannels = new BoundedSet<string>(CLOSED_CHANNELS_REMEMBERED);
  /** Who wants the answer of a cancelled call, by the call's number. Most routers never need it. */
  #lateListeners: Map<number, (outcome: Outcome) => void> | undefined;
  #current: DirectRoute | undefined;
  #type: string | undefined;
  /** Goes up when a channel closes. It is part of our address, so that the agent opens a new channel for the next. */
  #generation = 0;
  /** While the queue is being sent, new calls must join it, or they would overtake it. */
  #queue: "empty" | "sending" = "empty";
  /** How many hellos in a row have found the agent online, and got no welcome. */
  #vainHellos = 0;
  #usedAt = performance.now();
  /** Noted for each call in place of the time, since reading the clock costs more. */
  #usedSinceTick = false;

  /** `id` is the agent's. `number` is unique among the routers of one manager. */
  constructor(
    private readonly services: RouterServices,
    private readonly observer: RouterObserver,
    readonly id: string,
    readonly number: number,
  ) {
    this.subject = services.subjects.agent(id);
    this.#watcher = new MailboxWatcher(services, this, this.#calls);
    this.#sender = new MailboxSender(services, this, this.#calls, this.#watcher);
  }

  /** Where the agent sends its answers. */
  get address(): string {
    return `${this.services.peer}.${this.number}-${this.#generation}`;
  }

  /** The agent's type, once it is known. */
  get type(): string | undefined {
    return this.#type;
  }

  /** The run that takes calls now, if it has just been heard. */
  get heardRun(): string | undefined {
    const channel = this.#current?.channel;
    return channel && performance.now() - channel.heardAt < RECENTLY_HEARD ? channel.name.split("-")[0] : undefined;
  }

  get lastMail(): number {
    return this.#sender.lastSequence;
  }

  /** The calls that have not settled, in the order made. */
  openCalls(): Iterable<OutgoingCall> {
    return this.#calls.values();
  }

  start(): void {
    this.services.transport.watch(this);
    this.services.transport.startTicking(this);
  }

  send(call: OutgoingCall): void {
    const { transport } = this.services;
    const calls = this.#calls;
    if (calls.size >= transport.limits.maxPending) {
      const message = `This manager has ${calls.size} calls unanswered at agent ${quote(this.id)}. Wait for some, or raise limits.maxPending.`;
      call.fail(new LyceumError("OVERLOADED", message));
      return;
    }
    this.#usedSinceTick = true;
    calls.add(call);
    if (this.#current && this.#queue === "empty" && transport.connected && !call.terms.durable) {
      this.#sendDirect(call, this.#current.channel);
    } else {
      calls.enqueue(call);
      void this.#sendQueue();
    }
  }

  /** Forgets a call whose caller gave up, and stops it wherever it is. Its answer may be on its way already. */
  cancel(call: OutgoingCall, code: CancelCode, onLateAnswer?: (outcome: Outcome) => void): void {
    const { stage } = call;
    if (!this.#calls.withdraw(call)) return;
    if (onLateAnswer) this.#awaitLateAnswer(call.number, onLateAnswer);
    if (stage.at === "direct") stage.channel.withdraw(stage.packet);
    if (stage.at === "direct" || stage.at === "taken") stage.channel.sendCancel(call.number, code);
    else if (stage.at === "mailbox") this.#sender.withdraw(call.number, stage.message.position);
    else if (stage.at === "storing") this.#sender.withdraw(call.number, undefined);
  }

  /** Lets the producer of a stream go on by this much. */
  credit({ stage, number }: OutgoingCall, items: number, bytes: number): void {
    if ("channel" in stage) stage.channel.sendCredit(number, items, bytes);
  }

  /** Sends calls again, ahead of those that wait. They must certainly not have run, or be safe to repeat. */
  resend(calls: OutgoingCall[], stage = WAITING): void {
    this.#calls.requeue(calls, stage);
    void this.#sendQueue();
  }

  /** Takes a packet of a channel that is not open here. An agent that takes our mail opens one by itself. */
  receiveOnUnknownChannel(name: string, inbox: string, message: Message): void {
    if (!this.#closedChannels.has(name) && opensChannel(message)) this.#openChannel(name, inbox).receive(message);
    else if (!isBye(message)) this.services.transport.publish(`${this.subject}.${name}`, BYE);
  }

  receive(channel: CallerChannel, frame: Frame, whole: boolean): void {
    const call = this.#calls.get(frame.call);
    const outcome = outcomeIn(frame);
    if (frame.kind === Kind.closing) this.#agentStopping(channel, Number(frame.head[2]));
    else if (frame.kind === Kind.cleared) channel.cleared();
    else if (frame.kind === Kind.queued) this.#sender.movedByAgent(frame);
    else if (!call) {
      // The agent took a message just as its call was cancelled.
      if (frame.kind === Kind.taken && this.#sender.wasWithdrawn(frame.call))
        channel.sendCancel(frame.call, "CANCELLED");
      if (outcome && whole) this.#lateListeners?.get(frame.call)?.(outcome);
      if (outcome) this.#lateListeners?.delete(frame.call);
    } else if (!whole) {
      this.cancel(call, "TOO_LARGE");
      const message = `The answer of agent ${quote(this.id)} is over this manager's limits.maxValueBytes. Raise that.`;
      call.fail(new LyceumError("TOO_LARGE", message));
    } else if (outcome) {
      const { stage, terms } = call;
      // Controls skip the agent's queue, and they are among the calls with `failIfOffline`.
      const wentThroughQueue = stage.at === "direct" && outcome.kind === "result" && !terms.failIfOffline;
      if (wentThroughQueue) channel.succeeded(stage.packet, terms.oneWay === true);
      this.#calls.finish(call);
      call.settle(outcome);
    } else if (frame.kind === Kind.taken) {
      const message = "message" in call.stage ? call.stage.message : undefined;
      this.#calls.move(call, { at: "taken", channel, message });
    } else call.receive(frame);
  }

  dependsOn(channel: CallerChannel): boolean {
    if (channel.hasUnstartedOneWay) return true;
    for (const { stage } of this.#calls.values()) {
      if (stage.at === "waiting" || ("channel" in stage && stage.channel !== channel)) continue;
      if (stage.at !== "direct" || channel.mayHaveDelivered(stage.packet)) return true;
    }
    return false;
  }

  /** The run at the other end of a channel is gone. Calls that never reached it are sent again. */
  lose(channel: CallerChannel, cause?: string): void {
    if (!this.#closeChannel(channel)) return;
    const undelivered: OutgoingCall[] = [];
    for (const call of this.#calls.values()) {
      const { stage } = call;
      if (!("channel" in stage) || stage.channel !== channel) continue;
      if (stage.at === "taken") this.#watcher.orphaned(call, stage.message);
      else if (channel.mayHaveDelivered(stage.packet)) this.#calls.fail(call, lost(this.id, call.action, cause));
      else undelivered.push(call);
    }
    this.resend(undelivered);
  }

  tick(now: number): void {
    if (!this.services.transport.connected) return;
    for (const channel of this.#channels.values()) channel.tick(now);
    this.#sender.tick(now);
    this.#watcher.tick(now);
    if (this.#usedSinceTick || this.#calls.size > 0) this.#usedAt = now;
    this.#usedSinceTick = false;
    if (now - this.#usedAt < IDLE || this.#queue === "sending") return;
    for (const channel of this.#channels.values()) if (channel.hasUnacknowledged) return;
    this.#end();
  }

  reconnected(): void {
    for (const channel of this.#channels.values()) channel.reconnected();
    this.#watcher.reconnected();
  }

  denied(subject: string, error: LyceumError): void {
    if (subject.startsWith(`${this.subject}.`) && subject !== this.services.keys.startSubject(this.id))
      this.failed(error);
  }

  failed({ code, message }: LyceumError): void {
    for (const call of this.#calls.values()) {
      const fate = call.stage.at === "waiting" ? "was not sent" : "may still run";
      const which = `The call to ${quote(call.action)} of agent ${quote(this.id)}`;
      this.#calls.fail(call, new LyceumError(code, `${message} ${which} ${fate}.`));
    }
    this.#end();
  }

  closeChannels(): void {
    for (const channel of this.#channels.values()) this.#closeChannel(channel);
  }

  #end(): void {
    this.closeChannels();
    this.services.transport.unwatch(this);
    this.services.transport.stopTicking(this);
    this.observer.routerEnded(this);
  }

  #sendDirect(call: OutgoingCall, channel: CallerChannel): void {
    let { terms } = call;
    if (call.deadline !== undefined) terms = { ...terms, timeout: Math.max(0, Math.ceil(call.deadline - Date.now())) };
    const after = channel.mailToStartFirst(this.#sender.lastSequence);
    if (after !== undefined) terms = { ...terms, after };
    const head =
      terms === NO_TERMS
        ? frameHead(Kind.call, call.number, call.action)
        : frameHead(Kind.call, call.number, call.action, writeTerms(terms));
    const packet = channel.sendCall(head, call.body, call.headers);
    this.#calls.move(call, { at: "direct", channel, packet });
    call.sent(this.#type as string);
  }

  /** Sends the waiting calls, one step at a time, since each step may change where the next must go. */
  async #sendQueue(): Promise<void> {
    if (this.#queue === "sending") return;
    this.#queue = "sending";
    const { transport } = this.services;
    const calls = this.#calls;
    for (let call = calls.nextWaiting(); call; call = calls.nextWaiting()) {
      try {
        if (!transport.connected) await transport.ready();
        else if (!this.#current) await this.#findRoute(call);
        else if (call.terms.durable) await this.#sendDurable(this.#current);
        else {
          calls.dequeue();
          this.#sendDirect(call, this.#current.channel);
        }
      } catch (error) {
        for (const waiting of calls.dequeueAll()) calls.fail(waiting, copyOf(error as Error));
      }
    }
    this.#queue = "empty";
  }

  /** Opens a channel if the agent is online. If it is not, stores a batch of the waiting calls in its mailbox. */
  async #findRoute(first: OutgoingCall): Promise<void> {
    const { address } = this;
    const location = await locateAgent(this.services, this.id, address, this.#vainHellos, first);
    this.#vainHellos = location ? 0 : this.#vainHellos + 1;
    if (!location || !this.#calls.nextWaiting()) return;
    this.#type = location.type;
    if (!location.channel) await this.#mail(location, "all");
    else if (this.#closedChannels.has(location.channel)) this.#generation++;
    else {
      const inbox = `${this.services.subjects.peer(address)}.${location.channel}`;
      const channel = this.#openChannel(location.channel, inbox);
      // The agent's notice that it is stopping may be read before the welcome that came just ahead of it.
      if (channel.takesCalls) this.#current = { channel, location };
    }
  }

  async #sendDurable({ channel, location }: DirectRoute): Promise<void> {
    // A direct call that has not started may yet be put into the mailbox, and must not land behind this one.
    if (!channel.isClear) return channel.clear();
    const recent = performance.now() - channel.heardAt < RECENTLY_HEARD;
    const where = recent ? location : mailboxLocation(this.id, await this.services.registry.read(this.id));
    await this.#mail({ ...where, channel: channel.name }, "durable");
  }

  /** A keyed agent that takes no calls by now may have had its last look at the mailbox, and must be started. */
  async #mail(location: AgentLocation, which: "all" | "durable"): Promise<void> {
    const [before, first] = [this.lastMail, this.#calls.nextWaiting()];
    await this.#sender.send(location, which);
    if (this.lastMail !== before && !this.#current) this.services.keys.startSoon(this.id, first?.headers);
  }

  /** The agent took no call after the packet `lastTaken`, so the later ones must go another way. */
  #agentStopping(channel: CallerChannel, lastTaken: number): void {
    channel.closing();
    if (this.#current?.channel === channel) this.#current = undefined;
    const refused = ({ stage }: OutgoingCall) =>
      stage.at === "direct" && stage.channel === channel && stage.packet > lastTaken;
    this.resend([...this.#calls.values()].filter(refused));
    channel.cleared();
  }

  /** A call that never reached its agent gets no answer, so the oldest are forgotten. */
  #awaitLateAnswer(number: number, listener: (outcome: Outcome) => void): void {
    this.#lateListeners ??= new Map();
    const [oldest = number] = this.#lateListeners.set(number, listener).keys();
    if (this.#lateListeners.size > CANCELLED_CALLS_REMEMBERED) this.#lateListeners.delete(oldest);
  }

  /** The channel of this name, which is opened if it is new. */
  #openChannel(name: string, inbox: string): CallerChannel {
    let channel = this.#channels.get(name);
    if (!channel) {
      channel = new CallerChannel(this.services, this, name, inbox);
      this.#channels.set(name, channel);
      this.observer.channelOpened(channel);
    }
    return channel;
  }

  /** False if the channel was closed already. */
  #closeChannel(channel: CallerChannel): boolean {
    if (!this.#channels.delete(channel.name)) return false;
    this.observer.channelClosed(channel);
    this.#closedChannels.add(channel.name);
    this.#generation++;
    if (this.#current?.channel === channel) this.#current = undefined;
    channel.close();
    return true;
  }
}

/** Each caller gets an error of its own, since its stack frames are added to it. */
function copyOf(error: Error): Error {
  return error instanceof LyceumError ? new LyceumError(error.code, error.message, { cause: error.cause }) : error;
}
