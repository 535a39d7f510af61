// The table of one manager's unsettled calls to one agent. It is the only place where a call's stage changes.
import { Queue } from "../../async/queue.js";
import { ShortLivedMap } from "../../async/short-lived-map.js";
import type { OutgoingCall, Stage } from "./outgoing-call.js";
import type { SentMessage } from "./sent-message.js";

const SETTLED: Stage = { at: "settled", withdrawn: false };
const WITHDRAWN: Stage = { at: "settled", withdrawn: true };

/** The calls that have not settled, and among them the queue of those that wait to be sent. */
export class OpenCalls {
  /** By number, in the order made. A call is here exactly until its stage is "settled". */
  readonly #calls = new ShortLivedMap<number, OutgoingCall>();
  /** In the order to be sent. A call that has left the stage "waiting" stays until it reaches the front. */
  readonly #waiting = new Queue<OutgoingCall>();

  get size(): number {
    return this.#calls.size;
  }

  get(number: number): OutgoingCall | undefined {
    return this.#calls.get(number);
  }

  /** In the order made. It follows changes that are made meanwhile. */
  values(): Iterable<OutgoingCall> {
    return this.#calls.values();
  }

  /** The calls that lie in the mailbox, each with its message, in the order made. */
  *inMailbox(): Generator<[OutgoingCall, SentMessage]> {
    for (const call of this.#calls.values()) if (call.stage.at === "mailbox") yield [call, call.stage.message];
  }

  add(call: OutgoingCall): void {
    this.#calls.set(call.number, call);
  }

  /** Changes a call's stage, and keeps each channel's count of expected answers in step. */
  move(call: OutgoingCall, stage: Stage): void {
    if ("channel" in call.stage) call.stage.channel.stopExpectingAnswer();
    if ("channel" in stage) stage.channel.expectAnswer();
    call.stage = stage;
  }

  /** Removes a call that has its outcome. False if it had settled already. */
  finish(call: OutgoingCall): boolean {
    return this.#remove(call, SETTLED);
  }

  /** Removes a call whose caller gave up. False if it had settled already. */
  withdraw(call: OutgoingCall): boolean {
    return this.#remove(call, WITHDRAWN);
  }

  /** Removes a call and fails it, unless it had settled already. */
  fail(call: OutgoingCall, error: Error): void {
    if (this.finish(call)) call.fail(error);
  }

  /** Puts a new call at the end of the queue. */
  enqueue(call: OutgoingCall): void {
    this.#waiting.push(call);
  }

  /** Puts calls back at the front of the queue, since they are older than those in it. */
  requeue(calls: OutgoingCall[], stage: Stage): void {
    for (const call of calls) this.move(call, stage);
    this.#waiting.prepend(calls);
  }

  /** The call that must be sent next. It stays in the queue until `dequeue`. */
  nextWaiting(): OutgoingCall | undefined {
    while (this.#waiting.length > 0 && this.#waiting.at(0)?.stage.at !== "waiting") this.#waiting.shift();
    return this.#waiting.at(0);
  }

  /** Takes the call that `nextWaiting` gave out of the queue. */
  dequeue(): void {
    this.#waiting.shift();
  }

  /** Empties the queue, and gives what it held. */
  dequeueAll(): OutgoingCall[] {
    return this.#waiting.drain();
  }

  #remove(call: OutgoingCall, stage: Stage): boolean {
    if (!this.#calls.delete(call.number)) return false;
    this.move(call, stage);
    return true;
  }
}
