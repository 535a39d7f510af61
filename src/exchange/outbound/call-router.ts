import { Queue } from "../../async/queue.js";
import { ShortLivedMap } from "../../async/short-lived-map.js";
import { type Frame, frameHead, Kind, NO_BODY, NO_TERMS, outcomeIn, writeTerms } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import { BYE, isBye, opensChannel } from "../channel/packet.js";
import type { Exchange } from "../exchange.js";
import type { Message, Ticker, TransportWatcher } from "../nats/transport.js";
import { lost } from "../registry/agent-errors.js";
import { type AgentLocation, locate, offline } from "./agent-locator.js";
import { CallerChannel } from "./caller-channel.js";
import { MailboxSender } from "./mailbox-sender.js";
import { type OutgoingCall, type Stage, WAITING } from "./outgoing-call.js";

const IDLE = 10_000;
/** A line heard this recently shows that the agent's mailbox is open, with no need to ask the registry. */
const FRESH = 1000;

const SETTLED: Stage = { at: "settled", withdrawn: false };
const WITHDRAWN: Stage = { at: "settled", withdrawn: true };

/** Everything that one manager sends to one agent. It keeps the calls in order, whichever way each has to go. */
export class CallRouter implements Ticker, TransportWatcher {
  readonly subject: string;
  /** The calls that have not settled, in the order sent. */
  readonly calls = new ShortLivedMap<number, OutgoingCall>();
  /** The agent's type, once it is known. */
  type: string | undefined;
  /** The agent must start this mail before the next direct call. */
  lastMail = 0;

  readonly #waiting = new Queue<OutgoingCall>();
  readonly #lines = new Map<string, CallerChannel>();
  readonly #closedLines = new Set<string>();
  readonly #post = new MailboxSender(this);
  /** The line that takes new calls, and what its welcome said. */
  #current: { line: CallerChannel; place: AgentLocation } | undefined;
  /** Counts closed lines. It is part of our address, so that the agent opens a new channel for the next. */
  #generation = 0;
  #routing = false;
  #usedAt = performance.now();
  #used = false;

  constructor(
    readonly exchange: Exchange,
    readonly id: string,
    readonly number: number,
  ) {
    this.subject = exchange.subjects.agent(id);
    exchange.transport.watch(this);
    exchange.transport.startTicking(this);
  }

  /** Where the agent sends its answers. */
  get address(): string {
    return `${this.exchange.peer}.${this.number}-${this.#generation}`;
  }

  send(call: OutgoingCall): void {
    const { transport } = this.exchange;
    if (this.calls.size >= transport.limits.maxPending) {
      const message = `This manager has ${this.calls.size} calls unanswered at agent ${quote(this.id)}. Wait for some, or raise limits.maxPending.`;
      call.fail(new LyceumError("OVERLOADED", message));
      return;
    }
    this.#used = true;
    this.calls.set(call.number, call);
    if (this.#current && !this.#routing && transport.connected && !call.terms.durable)
      this.#direct(call, this.#current.line);
    else {
      this.#waiting.push(call);
      void this.#route();
    }
  }

  /** Forgets a call whose caller gave up, and stops it wherever it is. */
  cancel(call: OutgoingCall, code: ErrorCode): void {
    const { stage } = call;
    if (!this.finish(call, WITHDRAWN)) return;
    if (stage.at === "direct") stage.line.channel.withdraw(stage.packet);
    if (stage.at === "direct" || stage.at === "taken") cancelOn(stage.line, call.number, code);
    else if (stage.at !== "waiting")
      this.#post.withdraw(call.number, stage.at === "mailbox" ? stage.posted : undefined);
  }

  /** Lets the producer of a stream go on by this much. */
  credit({ stage, number }: OutgoingCall, items: number, bytes: number): void {
    if ("line" in stage) stage.line.channel.send(frameHead(Kind.credit, number, items, bytes), NO_BODY);
  }

  /** Takes a call off the link. False if it was off already. */
  finish(call: OutgoingCall, stage = SETTLED): boolean {
    if (!this.calls.delete(call.number)) return false;
    this.move(call, stage);
    return true;
  }

  fail(call: OutgoingCall, error: Error): void {
    if (this.finish(call)) call.fail(error);
  }

  move(call: OutgoingCall, stage: Stage): void {
    if ("line" in call.stage) call.stage.line.open--;
    if ("line" in stage) stage.line.open++;
    call.stage = stage;
  }

  /** Puts calls that certainly did not run, or may run again, ahead of those that wait. */
  resend(calls: OutgoingCall[], stage = WAITING): void {
    for (const call of calls) this.move(call, stage);
    this.#waiting.prepend(calls);
    void this.#route();
  }

  /** A packet on a channel that has no line yet. An agent that takes our mail opens one by itself. */
  knock(name: string, inbox: string, message: Message): void {
    if (!this.#closedLines.has(name) && opensChannel(message)) this.#line(name, inbox).channel.receive(message);
    else if (!isBye(message)) this.exchange.transport.publish(`${this.subject}.${name}`, BYE);
  }

  receive(line: CallerChannel, frame: Frame, whole: boolean): void {
    const call = this.calls.get(frame.call);
    const outcome = outcomeIn(frame);
    if (frame.kind === Kind.closing) this.#closing(line, Number(frame.head[2]));
    else if (frame.kind === Kind.cleared) line.cleared();
    else if (frame.kind === Kind.queued) this.#post.adopt(call, frame);
    else if (!call) {
      if (frame.kind === Kind.taken && this.#post.wasWithdrawn(frame.call)) cancelOn(line, frame.call, "CANCELLED");
    } else if (!whole) {
      this.cancel(call, "TOO_LARGE");
      const message = `The answer of agent ${quote(this.id)} is over this manager's limits.maxValueBytes. Raise that.`;
      call.fail(new LyceumError("TOO_LARGE", message));
    } else if (outcome) {
      const { stage, terms } = call;
      const tookTurn = stage.at === "direct" && outcome.kind === "result" && !terms.failIfOffline;
      if (tookTurn) line.succeeded(stage.packet, terms.oneWay === true);
      this.finish(call);
      call.settle(outcome);
    } else if (frame.kind === Kind.taken) {
      this.move(call, { at: "taken", line, posted: "posted" in call.stage ? call.stage.posted : undefined });
    } else call.receive(frame);
  }

  /** Whether giving up this line could leave a call in doubt, or let a later one overtake it. */
  dependsOn(line: CallerChannel): boolean {
    if (line.held > 0) return true;
    for (const { stage } of this.calls.values()) {
      if (stage.at === "waiting" || ("line" in stage && stage.line !== line)) continue;
      if (stage.at !== "direct" || stage.packet < line.channel.firstUndelivered) return true;
    }
    return false;
  }

  /** The run at the other end of a line is gone. */
  lose(line: CallerChannel): void {
    if (!this.#close(line)) return;
    const undelivered: OutgoingCall[] = [];
    for (const call of this.calls.values()) {
      const { stage } = call;
      if (!("line" in stage) || stage.line !== line) continue;
      if (stage.at === "taken") this.#post.orphaned(call, stage.posted);
      else if (stage.packet >= line.channel.firstUndelivered) undelivered.push(call);
      else this.fail(call, lost(this.id, call.action));
    }
    this.resend(undelivered);
  }

  tick(now: number): void {
    if (!this.exchange.transport.connected) return;
    for (const line of this.#lines.values()) line.tick(now);
    this.#post.tick(now);
    if (this.#used || this.calls.size > 0) this.#usedAt = now;
    this.#used = false;
    if (now - this.#usedAt < IDLE || this.#routing) return;
    for (const { channel } of this.#lines.values()) if (channel.sent > channel.acknowledged) return;
    this.#end();
  }

  reconnected(): void {
    for (const line of this.#lines.values()) line.channel.reconnected();
    this.#post.reconnected();
  }

  denied(subject: string, error: LyceumError): void {
    if (subject.startsWith(`${this.subject}.`)) this.failed(error);
  }

  failed({ code, message }: LyceumError): void {
    for (const call of this.calls.values()) {
      const fate = call.stage.at === "waiting" ? "was not sent" : "may still run";
      const which = `The call to ${quote(call.action)} of agent ${quote(this.id)}`;
      this.fail(call, new LyceumError(code, `${message} ${which} ${fate}.`));
    }
    this.#end();
  }

  /** Says goodbye on every line. */
  hangUp(): void {
    for (const line of this.#lines.values()) this.#close(line);
  }

  #end(): void {
    this.hangUp();
    this.exchange.transport.unwatch(this);
    this.exchange.transport.stopTicking(this);
    this.exchange.dropLink(this);
  }

  #direct(call: OutgoingCall, line: CallerChannel): void {
    let { terms } = call;
    if (call.deadline !== undefined) terms = { ...terms, timeout: Math.max(0, Math.ceil(call.deadline - Date.now())) };
    const after = line.after(this.lastMail);
    if (after !== undefined) terms = { ...terms, after };
    const head =
      terms === NO_TERMS
        ? frameHead(Kind.call, call.number, call.action)
        : frameHead(Kind.call, call.number, call.action, writeTerms(terms));
    line.lastCall = line.channel.send(head, call.body, call.headers);
    this.move(call, { at: "direct", line, packet: line.lastCall });
    call.sent(this.type as string);
  }

  /** Sends the waiting calls, one step at a time, since each step may change where the next must go. */
  async #route(): Promise<void> {
    if (this.#routing) return;
    this.#routing = true;
    for (let call = this.#nextWaiting(); call; call = this.#nextWaiting()) {
      try {
        if (!this.exchange.transport.connected) await this.exchange.transport.ready();
        else if (!this.#current) await this.#locate();
        else if (call.terms.durable) await this.#postDurable(this.#current);
        else this.#direct(this.#waiting.shift() as OutgoingCall, this.#current.line);
      } catch (error) {
        for (const waiting of this.#waiting.drain()) this.fail(waiting, copyOf(error as Error));
      }
    }
    this.#routing = false;
  }

  #nextWaiting(): OutgoingCall | undefined {
    while (this.#waiting.length > 0 && this.#waiting.at(0)?.stage.at !== "waiting") this.#waiting.shift();
    return this.#waiting.at(0);
  }

  async #locate(): Promise<void> {
    const { address } = this;
    const place = await locate(this.exchange, this.id, address);
    if (!place || !this.#nextWaiting()) return;
    this.type = place.type;
    if (!place.channel) await this.#post.send(this.#waiting, place, () => true);
    else if (this.#closedLines.has(place.channel)) this.#generation++;
    else {
      const inbox = `${this.exchange.subjects.peer(address)}.${place.channel}`;
      const line = this.#line(place.channel, inbox);
      // Word of a stop may be read before the welcome that came just ahead of it.
      if (!line.closing) this.#current = { line, place };
    }
  }

  async #postDurable({ line, place }: { line: CallerChannel; place: AgentLocation }): Promise<void> {
    // A direct call that has not started may yet be put into the mailbox, and must not land behind this one.
    if (!line.isClear) return line.clear();
    const fresh = performance.now() - line.channel.heardAt < FRESH;
    const where = fresh ? place : offline(this.id, await this.exchange.registry.read(this.id));
    await this.#post.send(this.#waiting, { ...where, channel: line.name }, (call) => call.terms.durable === true);
  }

  /** The agent is stopping, and took no call after this packet. */
  #closing(line: CallerChannel, lastTaken: number): void {
    line.closing = true;
    if (this.#current?.line === line) this.#current = undefined;
    const refused = ({ stage }: OutgoingCall) =>
      stage.at === "direct" && stage.line === line && stage.packet > lastTaken;
    this.resend([...this.calls.values()].filter(refused));
    line.cleared();
  }

  #line(name: string, inbox: string): CallerChannel {
    let line = this.#lines.get(name);
    if (!line) {
      line = new CallerChannel(this, name, inbox);
      this.#lines.set(name, line);
      this.exchange.lines.set(inbox, line);
    }
    return line;
  }

  #close(line: CallerChannel): boolean {
    if (!this.#lines.delete(line.name)) return false;
    this.exchange.lines.delete(line.inbox);
    this.#closedLines.add(line.name);
    if (this.#closedLines.size > 100) this.#closedLines.delete(this.#closedLines.values().next().value as string);
    this.#generation++;
    if (this.#current?.line === line) this.#current = undefined;
    line.channel.close();
    line.cleared();
    return true;
  }
}

function cancelOn(line: CallerChannel, call: number, code: ErrorCode): void {
  line.channel.send(frameHead(Kind.cancel, call, code), NO_BODY);
}

/** Each caller gets an error of its own, since its stack frames are added to it. */
function copyOf(error: Error): Error {
  return error instanceof LyceumError ? new LyceumError(error.code, error.message, { cause: error.cause }) : error;
}
