// Decides when each of an agent's calls starts.
//
// Calls start in the order in which they came, whether directly or through the mailbox. A running call takes a
// "slot", and an agent has `maxConcurrency` of them. Calls that find none free wait in the queue.

import { Deferred } from "../../async/deferred.js";
import { Queue } from "../../async/queue.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Mailbox } from "../../exchange/inbound/mailbox.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { Lazy } from "../lazy.js";
import type { HostClaim } from "../run.js";
import type { RunContext } from "../run-context.js";
import type { EarlierAnswer } from "../state/call-deduplicator.js";
import { Execution, type ExecutionPeers, type Scheduler } from "./execution.js";
import type { AdmittedMail, MailboxReader } from "./mailbox-reader.js";

/** What the dispatcher needs from the rest of the run. */
export interface DispatcherPeers extends ExecutionPeers {
  mailboxReader: Lazy<MailboxReader>;
  /** It exists once the agent's id is claimed, which is before any call can come. */
  mailbox(): Pick<Mailbox, "handOver">;
  suspectDeadlock(): void;
  hostClaim?: Pick<HostClaim, "workEnded"> | undefined;
}

/** A place in the queue for the mail up to a sequence number. That mail is read only when its turn comes. */
interface MailMarker {
  upTo: number;
}

/** The arguments of the waiting calls may take this many times `limits.maxValueBytes`, and at least 64 MiB. */
const QUEUE_BYTES_PER_VALUE = 4;
const MIN_QUEUE_BYTES = 2 ** 26;

export class Dispatcher implements Scheduler {
  readonly #running = new Set<Execution>();
  /** It may still hold calls that were cancelled. Only those in the phase "queued" count. */
  readonly #queue = new Queue<Execution | MailMarker>();
  /** Copies of calls that were aborted. They have had their turn in the queue, so they get the next free slots. */
  readonly #retries: Execution[] = [];
  #waiting = 0;
  #waitingBytes = 0;
  #state: "starting" | "open" | "closed" = "starting";
  /** Set while the front of the queue waits for a read: of its mail, or of an earlier answer. Nothing overtakes it. */
  #preparing: Promise<void> | undefined;
  /** Resolves when the calls that are on their way from the queue to the mailbox have arrived, or are back. */
  #moving: Promise<void> | undefined;
  #isInsideAdvance = false;
  #awaitedLapse: Promise<void> | undefined;
  #idle: Deferred | undefined;

  constructor(
    private readonly context: RunContext,
    private readonly peers: DispatcherPeers,
  ) {}

  get running(): ReadonlySet<Execution> {
    return this.#running;
  }

  /** How many direct calls wait. */
  get waiting(): number {
    return this.#waiting;
  }

  /** Whether any call runs or waits, or any mail does. */
  get hasWork(): boolean {
    return this.#running.size > 0 || this.#queue.length > 0 || this.#preparing !== undefined;
  }

  /** Whether nothing more can start until the agent has started or a running call ends. */
  get isBlocked(): boolean {
    return this.#state === "starting" || this.#freeSlots <= 0;
  }

  /** Whether there is known to be mail that has not been read. */
  get hasMail(): boolean {
    return this.peers.mailboxReader.ifMade?.isBehind ?? false;
  }

  /** The calls that wait, from the front. */
  *queued(): Generator<Execution> {
    for (let index = 0; index < this.#queue.length; index++) {
      const entry = this.#queue.at(index);
      if (entry instanceof Execution && entry.phase === "queued") yield entry;
    }
  }

  /** Takes a call that came directly: starts it, queues it or refuses it. */
  accept(call: IncomingCall): void {
    if (call.terms.after !== undefined) this.expectMail(call.terms.after);
    const execution = this.#receive(call);
    if (!execution.isKnown) return this.#refuseUnknown(execution);
    const isFree = this.#state === "open" && this.#queue.length === 0 && !this.isBlocked;
    const startsAtOnce = !execution.isRecorded && !execution.oneWay && (isFree || this.#mayPassGate(call));
    if (startsAtOnce && !this.#awaitsLease()) return this.#start(execution, false);
    // The gate waits for the holders to end, so it must not keep back a call that one of them waits for.
    const persistence = this.peers.persistence.ifMade;
    if (persistence?.gate.isClosed && persistence.holders.includesOrAwaits(execution)) persistence.gate.open();
    if (this.#isFull(call)) return execution.refuse(this.#overloaded());
    call.accept();
    // The sender's acknowledgement leaves in a microtask. Waiting one keeps an action that blocks from holding it up.
    if (execution.oneWay && !this.#preparing) this.#prepare(Promise.resolve());
    this.#enqueue(execution);
  }

  /** Gives the mail up to this sequence number a place in the queue. */
  expectMail(upTo: number): void {
    if (upTo === 0 || this.#state === "closed" || !this.peers.mailboxReader.get().expect(upTo)) return;
    const last = this.#queue.at(this.#queue.length - 1);
    if (last && "upTo" in last) last.upTo = Math.max(last.upTo, upTo);
    else this.#queue.push({ upTo });
    if (this.isBlocked) this.peers.suspectDeadlock();
    this.#advance();
  }

  /** Fails a call that waits. Its entry stays until it reaches the front, or until the queue has many such entries. */
  remove(execution: Execution, error: LyceumError): void {
    this.#count(execution, -1);
    execution.refuse(error);
    if (this.#queue.length < 2 * this.#waiting + 1000) return;
    this.#queue.prepend(this.#queue.drain().filter((entry) => "upTo" in entry || entry.phase === "queued"));
  }

  retry(execution: Execution): void {
    if (this.#state === "closed") return execution.abandon();
    this.#retries.push(execution);
    this.#advance();
  }

  /** The agent has started, so its calls may. */
  open(): void {
    if (this.#state === "starting") this.#state = "open";
    this.#advance();
  }

  /** A running call has given up its slot. */
  release(execution: Execution): void {
    this.#running.delete(execution);
    this.peers.hostClaim?.workEnded();
    if (this.#running.size === 0) this.#idle?.resolve();
    if (this.#queue.length > 0 || this.#retries.length > 0) this.#advance();
  }

  /**
   * Stores one caller's waiting calls in the mailbox, because its next call goes there and must not overtake them.
   * A call that the mailbox refuses goes back into the queue. One that may not wait in a mailbox stays.
   */
  async moveToMailbox(from: string): Promise<void> {
    const moving = [...this.queued()].filter(({ incoming }) => incoming.from === from && !incoming.terms.failIfOffline);
    if (moving.length === 0) return;
    for (const execution of moving) {
      this.#count(execution, -1);
      execution.handedOver();
    }
    const calls = moving.map(({ incoming }) => incoming);
    const moved = this.peers.mailbox().handOver(calls, (call) => this.#enqueue(this.#receive(call)));
    this.#moving = Promise.all([this.#moving, moved]).then(() => {});
    await moved;
  }

  /** Starts nothing more from the queue. Mail that is being taken still starts, since it has left the mailbox. */
  close(): void {
    this.#state = "closed";
    for (const execution of this.#retries.splice(0)) execution.abandon();
  }

  /** After `close`, stores the calls that never started in the mailbox, for the agent's next run. */
  async handOverUnstarted(): Promise<void> {
    await Promise.all([this.#preparing, this.#moving]);
    const unstarted = this.#emptyQueue();
    for (const execution of unstarted) execution.handedOver();
    const calls = unstarted.map(({ incoming }) => incoming);
    await this.peers.mailbox().handOver(calls, (call, error) => {
      if (call.terms.oneWay) report.messageDropped(this.context.id, call.id, messageOf(error));
      call.answer(failed(error));
    });
  }

  /** After `close`, fails the calls that never started. */
  async refuseUnstarted(error: () => LyceumError): Promise<void> {
    await Promise.all([this.#preparing, this.#moving]);
    for (const execution of this.#emptyQueue()) execution.refuse(error());
  }

  /** Resolves when no action runs. */
  async idle(): Promise<void> {
    await this.#preparing;
    if (this.#running.size === 0) return;
    this.#idle = new Deferred();
    await this.#idle.promise;
  }

  /** Gives up on the actions that still run when a stop's grace is over. */
  abandonRunning(): void {
    for (const execution of [...this.#running]) {
      execution.abort(this.context.signal.reason);
      execution.interrupt();
    }
  }

  get #freeSlots(): number {
    return this.context.plan.maxConcurrency - this.#running.size;
  }

  /** Calls keep their order only for each caller, so one caller's calls at the commit gate need not hold up another's. */
  #mayPassGate({ peer, terms }: IncomingCall): boolean {
    if (!this.peers.persistence.ifMade?.gate.isClosed || this.#state !== "open" || this.isBlocked) return false;
    if (terms.after !== undefined) return false;
    for (const { incoming } of this.queued()) if (incoming.peer === peer) return false;
    return true;
  }

  #receive(call: IncomingCall): Execution {
    const execution = new Execution(this.context, this.peers, this, call);
    execution.arrive();
    return execution;
  }

  #enqueue(execution: Execution): void {
    this.#queue.push(execution);
    this.#count(execution, 1);
    if (execution.incoming.terms.chain) this.peers.suspectDeadlock();
    this.#advance();
  }

  /** Starts calls from the front of the queue for as long as that is possible. */
  #advance(): void {
    // An action that returns at once releases its slot from inside this loop, which calls this again.
    if (this.#isInsideAdvance || this.#awaitsLease()) return;
    this.#isInsideAdvance = true;
    while (this.#state === "open" && this.#retries.length > 0 && !this.isBlocked) {
      this.#start(this.#retries.shift() as Execution, true);
    }
    while (this.#state === "open" && !this.#preparing && !this.isBlocked) {
      const next = this.#queue.at(0);
      if (!next) break;
      if ("upTo" in next) this.#prepare(this.#readMail(next));
      else if (next.phase !== "queued") this.#queue.shift();
      else if (next.isRecorded) this.#prepare(this.#recallAndStart(next));
      else this.#startFront(next);
    }
    this.#isInsideAdvance = false;
    if (this.#queue.length > 0 && this.isBlocked && this.hasMail) this.peers.suspectDeadlock();
  }

  /** Whether nothing may start yet, since the host's lease has run out. The queue then advances when that is settled. */
  #awaitsLease(): boolean {
    const lapse = this.context.lease.lapse();
    if (lapse && lapse !== this.#awaitedLapse) void lapse.then(() => this.#advance());
    this.#awaitedLapse = lapse;
    return lapse !== undefined;
  }

  #prepare(work: Promise<void>): void {
    this.#preparing = work.finally(() => {
      this.#preparing = undefined;
      this.#advance();
    });
  }

  async #readMail(marker: MailMarker): Promise<void> {
    // Notices of new mail come in bursts. Waiting a microtask lets one read cover them all.
    await undefined;
    const { upTo } = marker;
    const batch = await this.peers.mailboxReader.get().next(upTo, this.#freeSlots);
    for (const admitted of batch.admitted) this.#startMail(admitted);
    if (batch.done && marker.upTo === upTo && this.#queue.at(0) === marker) this.#queue.shift();
    await batch.untilSuspectEnds?.();
  }

  #startMail({ call, earlier }: AdmittedMail): void {
    const execution = this.#receive(call);
    if (execution.isKnown) this.#start(execution, false, earlier);
    else this.#refuseUnknown(execution);
  }

  async #recallAndStart(execution: Execution): Promise<void> {
    try {
      const persistence = this.peers.persistence.get();
      if (persistence.gate.holdsBack(execution.incoming)) await persistence.gate.untilOpen();
      const earlier = await persistence.recall(execution.incoming);
      if (execution.phase === "queued" && this.#state === "open") this.#startFront(execution, earlier);
    } catch (error) {
      report.stateNotStored(this.context.id, error);
      if (execution.phase === "queued") this.remove(execution, error as LyceumError);
    }
  }

  #startFront(execution: Execution, earlier?: EarlierAnswer): void {
    this.#queue.shift();
    this.#count(execution, -1);
    this.#start(execution, true, earlier);
  }

  #start(execution: Execution, waited: boolean, earlier?: EarlierAnswer): void {
    if (execution.isRecorded) {
      if (execution.awaitsItself) return execution.refuseOwnName();
      const first = earlier ?? this.peers.persistence.get().deduplicator.begin(execution.id);
      if (first) return void execution.repeat(first.answer);
    }
    this.#running.add(execution);
    execution.start(waited);
  }

  #refuseUnknown(execution: Execution): void {
    execution.refuse(this.context.definition.unknownAction(this.context.id, execution.incoming.action));
  }

  #emptyQueue(): Execution[] {
    const unstarted = [...this.queued()];
    this.#queue.drain();
    this.#waiting = 0;
    return unstarted;
  }

  #count({ incoming }: Execution, by: 1 | -1): void {
    this.#waiting += by;
    this.#waitingBytes += by * incoming.body.length;
  }

  #isFull({ body }: IncomingCall): boolean {
    const { plan, limits } = this.context;
    // A call for which a slot is free waits only for a moment, and does not count against `maxQueue`.
    const slots = this.#state === "open" ? Math.min(this.#freeSlots, 1000) : 0;
    if (this.#waiting >= plan.maxQueue + Math.max(slots, 0)) return true;
    return this.#waitingBytes + body.length > Math.max(QUEUE_BYTES_PER_VALUE * limits.maxValueBytes, MIN_QUEUE_BYTES);
  }

  #overloaded(): LyceumError {
    const message = `Agent ${quote(this.context.id)} has ${this.#waiting} calls (${this.#waitingBytes} bytes) waiting, and takes no more. Try later, or raise maxConcurrency or maxQueue.`;
    return new LyceumError("OVERLOADED", message);
  }
}
