import { Deferred } from "../../async/deferred.js";
import { Queue } from "../../async/queue.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import { terminated } from "../../exchange/registry/agent-errors.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { AgentRun } from "../agent-run.js";
import type { Earlier } from "../state/state-committer.js";
import { Execution } from "./execution.js";
import { type Admitted, MailboxReader } from "./mailbox-reader.js";

/** A place in the queue for the mail up to a sequence number, which is read when its turn comes. */
interface MailMark {
  upTo: number;
}

/** The arguments of waiting calls may take this many times the size of the largest value. */
const QUEUE_BYTES_PER_VALUE = 4;

/** Starts an agent's calls in the order in which they came, direct calls and mail alike, as slots allow. */
export class Dispatcher {
  readonly running = new Set<Execution>();
  readonly #queue = new Queue<Execution | MailMark>();
  #waiting = 0;
  #waitingBytes = 0;
  #state: "starting" | "open" | "closed" = "starting";
  /** What the call at the front waits for: its letters, or the answer to whether it ran before. */
  #preparing: Promise<void> | undefined;
  #moving: Promise<void> | undefined;
  #pumping = false;
  #intake: MailboxReader | undefined;
  #idle: Deferred | undefined;

  constructor(private readonly runtime: AgentRun) {}

  get intake(): MailboxReader {
    this.#intake ??= new MailboxReader(this.runtime);
    return this.#intake;
  }

  /** How many direct calls wait. */
  get waiting(): number {
    return this.#waiting;
  }

  /** Whether nothing more can start until the agent has started or a running call ends. */
  get isBlocked(): boolean {
    return this.#state === "starting" || this.running.size >= this.runtime.plan.maxConcurrency;
  }

  get hasMail(): boolean {
    return this.intake.isBehind;
  }

  /** The calls that wait, from the front. */
  *queued(): Generator<Execution> {
    for (let index = 0; index < this.#queue.length; index++) {
      const entry = this.#queue.at(index);
      if (entry instanceof Execution && entry.phase === "queued") yield entry;
    }
  }

  accept(call: IncomingCall): void {
    const { runtime } = this;
    if (call.terms.after !== undefined) this.mail(call.terms.after);
    const execution = new Execution(runtime, call);
    if (!execution.isKnown) return execution.refuse(runtime.definition.unknownAction(runtime.id, call.action));
    const free = this.#state === "open" && this.#queue.length === 0 && !this.isBlocked;
    if (free && !execution.recorded && !execution.oneWay) return this.#start(execution, false);
    if (this.#isFull(call)) return execution.refuse(this.#overloaded());
    call.accept();
    // The acknowledgement leaves in a microtask, and an action that blocks must not hold it up.
    if (execution.oneWay && !this.#preparing) this.#prepare(Promise.resolve());
    this.#enqueue(execution);
  }

  mail(upTo: number): void {
    if (upTo === 0 || this.#state === "closed" || !this.intake.expect(upTo)) return;
    const last = this.#queue.at(this.#queue.length - 1);
    if (last && "upTo" in last) last.upTo = Math.max(last.upTo, upTo);
    else this.#queue.push({ upTo });
    if (this.isBlocked) this.runtime.cycles.suspect();
    this.pump();
  }

  /** Fails a call that waits. It stays in the queue until it reaches the front, or until many have. */
  remove(execution: Execution, error: LyceumError): void {
    this.#count(execution, -1);
    execution.refuse(error);
    if (this.#queue.length < 2 * this.#waiting + 1000) return;
    this.#queue.prepend(this.#queue.drain().filter((entry) => "upTo" in entry || entry.phase === "queued"));
  }

  open(): void {
    if (this.#state === "starting") this.#state = "open";
    this.pump();
  }

  /** A running call has given up its slot. */
  release(execution: Execution): void {
    this.running.delete(execution);
    if (this.running.size === 0) this.#idle?.resolve();
    if (this.#queue.length > 0) this.pump();
  }

  /** A durable call was cut short by the stop, and is left for the next run. */
  interrupted(execution: Execution): void {
    if (!this.running.has(execution)) return;
    if (execution.recorded) this.runtime.ledger.interrupted(execution);
    execution.abandon();
    this.release(execution);
  }

  pump(): void {
    // An action that returns at once releases its slot from inside this loop.
    if (this.#pumping) return;
    this.#pumping = true;
    while (this.#state === "open" && !this.#preparing && !this.isBlocked) {
      const next = this.#queue.at(0);
      if (!next) break;
      if ("upTo" in next) this.#prepare(this.#readMail(next));
      else if (next.phase !== "queued") this.#queue.shift();
      else if (next.recorded) this.#prepare(this.#recall(next));
      else this.#startNext(next);
    }
    this.#pumping = false;
    if (this.#queue.length > 0 && this.isBlocked && this.hasMail) this.runtime.cycles.suspect();
  }

  /** A call that the mailbox refuses goes back into the queue. One that may not go there stays. */
  async moveToMailbox(from: string): Promise<void> {
    const moving = [...this.queued()].filter(({ incoming }) => incoming.from === from && !incoming.terms.failIfOffline);
    if (moving.length === 0) return;
    for (const execution of moving) {
      this.#count(execution, -1);
      execution.handedOver();
    }
    const calls = moving.map(({ incoming }) => incoming);
    const moved = this.runtime.port.mailbox.handOver(calls, (call) => this.#enqueue(new Execution(this.runtime, call)));
    this.#moving = Promise.all([this.#moving, moved]).then(() => {});
    await moved;
  }

  /** Starts nothing more. Mail that is being taken still starts, since it has left the mailbox. */
  close(): void {
    this.#state = "closed";
  }

  /** Puts the calls that never started into the mailbox, or fails them if that is closing too. */
  async handOver(terminating: boolean): Promise<void> {
    const { runtime } = this;
    await Promise.all([this.#preparing, this.#moving]);
    const unstarted = [...this.queued()];
    this.#queue.drain();
    this.#waiting = 0;
    if (!terminating) {
      for (const execution of unstarted) execution.handedOver();
      const calls = unstarted.map(({ incoming }) => incoming);
      return runtime.port.mailbox.handOver(calls, (call, error) => {
        if (call.terms.oneWay) report.messageDropped(runtime.id, call.id, messageOf(error));
        call.answer(failed(error));
      });
    }
    for (const execution of unstarted) execution.refuse(terminated(runtime.id, { ending: runtime.ending }));
  }

  /** Resolves when no action runs. */
  async idle(): Promise<void> {
    await this.#preparing;
    if (this.running.size === 0) return;
    this.#idle = new Deferred();
    await this.#idle.promise;
  }

  /** Gives up on the actions that still run. */
  abandon(): void {
    for (const execution of [...this.running]) {
      execution.abort(this.runtime.signal.reason);
      this.interrupted(execution);
    }
  }

  #enqueue(execution: Execution): void {
    this.#queue.push(execution);
    this.#count(execution, 1);
    if (execution.incoming.terms.chain) this.runtime.cycles.suspect();
    this.pump();
  }

  #prepare(work: Promise<void>): void {
    this.#preparing = work.finally(() => {
      this.#preparing = undefined;
      this.pump();
    });
  }

  async #readMail(mark: MailMark): Promise<void> {
    // Word of new letters comes in bursts, and one read should cover them all.
    await undefined;
    const { upTo } = mark;
    const batch = await this.intake.next(upTo, this.runtime.plan.maxConcurrency - this.running.size);
    for (const admitted of batch.admitted) this.#startMail(admitted);
    if (batch.done && mark.upTo === upTo && this.#queue.at(0) === mark) this.#queue.shift();
    await batch.alone?.();
  }

  #startMail({ call, earlier }: Admitted): void {
    const { runtime } = this;
    const execution = new Execution(runtime, call);
    if (execution.isKnown) this.#start(execution, false, earlier);
    else execution.refuse(runtime.definition.unknownAction(runtime.id, call.action));
  }

  async #recall(execution: Execution): Promise<void> {
    try {
      const earlier = await this.runtime.ledger.recall(execution.incoming);
      if (execution.phase === "queued" && this.#state === "open") this.#startNext(execution, earlier);
    } catch (error) {
      report.stateNotStored(this.runtime.id, error);
      if (execution.phase === "queued") this.remove(execution, error as LyceumError);
    }
  }

  #startNext(execution: Execution, earlier?: Earlier): void {
    this.#queue.shift();
    this.#count(execution, -1);
    this.#start(execution, true, earlier);
  }

  #start(execution: Execution, waited: boolean, earlier?: Earlier): void {
    const first = execution.recorded ? (earlier ?? this.runtime.ledger.begin(execution)) : undefined;
    if (first) return void execution.repeat(first.answer);
    this.running.add(execution);
    execution.start(waited);
  }

  #count({ incoming }: Execution, by: 1 | -1): void {
    this.#waiting += by;
    this.#waitingBytes += by * incoming.body.length;
  }

  #isFull({ body }: IncomingCall): boolean {
    const { plan, maxValueBytes } = this.runtime;
    // Those that have a slot coming wait only for a moment.
    const slots = this.#state === "open" ? Math.min(plan.maxConcurrency - this.running.size, 1000) : 0;
    if (this.#waiting >= plan.maxQueue + Math.max(slots, 0)) return true;
    return this.#waitingBytes + body.length > Math.max(QUEUE_BYTES_PER_VALUE * maxValueBytes, 2 ** 26);
  }

  #overloaded(): LyceumError {
    const message = `Agent ${quote(this.runtime.id)} has ${this.#waiting} calls (${this.#waitingBytes} bytes) waiting, and takes no more. Try later, or raise maxConcurrency or maxQueue.`;
    return new LyceumError("OVERLOADED", message);
  }
}
