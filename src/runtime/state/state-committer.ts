import { scopes } from "../../agent/scope.js";
import type { StateObserver } from "../../agent/state.js";
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Mail } from "../../exchange/inbound/mailbox.js";
import type { Answered } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { failed, type Outcome } from "../../wire/outcome.js";
import type { AgentRun } from "../agent-run.js";
import type { Execution } from "../dispatch/execution.js";
import { StateStore } from "./state-store.js";

/** How long after a loop or a task used the state it is stored. */
const SAVE_AFTER = 50;
/** When this many calls wait for a commit, no more mail is taken for a while, so that the calls in its way can end. */
const MAX_UNCOMMITTED = 1000;
/** A one-way letter is sent again only while its sender waits for the server. */
const ONE_WAY_RECEIPT = 300_000;

/** The answer to an earlier run of a call. It comes to nothing if that run is left to the next agent. */
export interface Earlier {
  answer: Outcome | Promise<Outcome | undefined>;
}

/**
 * Decides when state is stored, and makes a recorded (named or durable) call count once.
 *
 * Such a call's answer is stored in the same write as its effect. So no snapshot is taken while one that has used the
 * state is still running: half of its effect would be stored, and its repeat after a crash would add it again.
 */
export class Ledger implements StateObserver {
  /** The running recorded calls that have used the state. */
  readonly holders = new Set<Execution>();
  /** The calls that wait for a snapshot. */
  readonly committing = new Set<Execution>();

  readonly #store: StateStore;
  #loaded: Promise<void> | undefined;
  /** The recorded calls that have started and are not stored yet, with what their repeats will get. */
  readonly #open = new Map<string, Deferred<Outcome | undefined>>();
  /** Answers that go into the book with the next snapshot. */
  readonly #finished = new Map<string, Answered>();
  #wanted: Deferred | undefined;
  #rollBacks = 0;
  #rolledBackBy: LyceumError | undefined;
  /** The live values hold half of an interrupted call's effect. */
  #spoiled = false;
  #saving: NodeJS.Timeout | undefined;
  readonly #chores = new Set<Promise<unknown>>();

  constructor(private readonly runtime: AgentRun) {
    this.#store = new StateStore(runtime, () => this.#snapshot());
  }

  load(): Promise<void> {
    this.#loaded ??= this.#load();
    this.#loaded.catch(() => {
      this.#loaded = undefined;
    });
    return this.#loaded;
  }

  touch(): void {
    const execution = scopes.getStore() as Execution | undefined;
    if (execution && this.runtime.dispatcher.running.has(execution)) {
      execution.touchedState ??= this.#rollBacks;
      if (execution.recorded) this.holders.add(execution);
    } else if (!this.runtime.isStopped) {
      this.#saving ??= setTimeout(() => {
        this.#saving = undefined;
        this.save().catch(() => {});
      }, SAVE_AFTER).unref();
    }
  }

  /** Stores the state as it is. Inside a recorded call that is left to the call's end. */
  async save(): Promise<void> {
    const execution = scopes.getStore() as Execution | undefined;
    if (!execution || !this.#isInsideHolder(execution)) await this.#request();
  }

  /** The answer to an earlier run of the same call, if there was one. */
  async recall({ id, terms, mailed }: IncomingCall): Promise<Earlier | undefined> {
    await this.load();
    const known = this.#known(id);
    if (known || (terms.id === undefined && !mailed?.again)) return known;
    const answer = await this.#store.repository.receipt(id);
    return answer && { answer };
  }

  knows(id: string): boolean {
    return this.#open.has(id) || this.#store.book.answered.has(id);
  }

  /** Notes that a recorded call starts. If it has started before, gives the earlier answer instead. */
  begin({ id }: Execution): Earlier | undefined {
    const earlier = this.#known(id);
    if (!earlier) this.#open.set(id, new Deferred());
    return earlier;
  }

  /** Resolves when a recorded call is stored or given up. */
  async settled(id: string): Promise<unknown> {
    return this.#open.get(id)?.promise;
  }

  /** Stores what a finished call did. Gives the answer to send, or nothing if this run can't store any more. */
  async commit(execution: Execution, outcome: Outcome): Promise<Outcome | undefined> {
    const { id, recorded, touchedState, incoming } = execution;
    const held = this.holders.delete(execution);
    // A holder's callee must be answered for the holder to end, and its changes go with the holder's.
    const free = this.holders.size > 0 && (touchedState === undefined || this.#isInsideHolder(execution));
    if (free && !recorded) return outcome;
    const undone = touchedState !== undefined && touchedState < this.#rollBacks;
    let answer: Outcome | undefined = undone ? failed(this.#rolledBackBy) : outcome;
    if (recorded && this.#isInsideHolder(execution)) incoming.answer(answer);
    this.committing.add(execution);
    if (this.holders.size > 0 && incoming.terms.chain) this.runtime.cycles.suspect();
    for (let tries = 0; answer; tries++) {
      if (recorded) this.#finished.set(id, { ...answer, letter: incoming.mailed?.sequence });
      try {
        const stored = this.#request();
        // The call that gets this one's slot may take hold before another chance comes.
        if (held && this.runtime.dispatcher.isBlocked) this.#snapshot();
        else if (held) this.#snapshotSoon();
        await stored;
        break;
      } catch (error) {
        const rolledBack = hasCode(error, "UNSERIALIZABLE", "TOO_LARGE");
        answer = rolledBack || !incoming.terms.durable ? failed(error) : undefined;
        if (!(rolledBack && recorded && tries === 0)) break;
      }
    }
    this.committing.delete(execution);
    this.#close(id, answer);
    return answer;
  }

  /** Sends a recorded call's answer, and forgets the call once a repeat would be answered without the book. */
  deliver(call: IncomingCall, outcome: Outcome, repeat: boolean): void {
    const { book, repository } = this.#store;
    const stored = repeat || book.answered.has(call.id);
    if (!stored || this.#store.failure) return call.answer(outcome);
    this.#chore(async () => {
      const { id, terms, mailed } = call;
      const named = terms.id !== undefined;
      const delivered = named ? void call.answer(outcome) : await call.answerForSure(outcome);
      const ttl = terms.oneWay && !named ? ONE_WAY_RECEIPT : this.runtime.limits.receiptRetention;
      if ((!delivered || mailed?.again) && book.answered.has(id)) await repository.keepReceipt(id, outcome, ttl);
      if (terms.durable && mailed) await this.runtime.port.mailbox.remove(call as Mail);
      if (mailed) book.tries.delete(mailed.sequence);
      if (!repeat || book.answered.get(id)?.letter === mailed?.sequence) book.answered.delete(id);
    });
  }

  tries(letter: number): number {
    return this.#store.book.tries.get(letter) ?? 0;
  }

  /** Stores that a durable letter is about to start, so that a crash counts against it. */
  countTry(letter: number): Promise<void> {
    this.#store.book.tries.set(letter, this.tries(letter) + 1);
    return this.#store.write();
  }

  forgetTries(letter: number): void {
    this.#store.book.tries.delete(letter);
  }

  /** Waits a moment if too many calls wait for a commit. */
  async room(): Promise<void> {
    if (this.committing.size < MAX_UNCOMMITTED || !this.#wanted) return;
    await within(
      1000,
      this.#wanted.promise.catch(() => {}),
      this.runtime.signal,
    );
  }

  /** A recorded call was cut short by a stop, which is no crash and costs it no try. */
  interrupted(execution: Execution): void {
    const letter = execution.incoming.mailed?.sequence;
    if (letter !== undefined && this.tries(letter) > 0) this.#store.book.tries.set(letter, this.tries(letter) - 1);
    this.#store.write().catch(() => {});
    this.#close(execution.id, undefined);
    if (!this.holders.delete(execution)) return;
    this.#spoiled = true;
    this.#snapshot();
  }

  /** Stores the last changes, and waits for the answers that are on their way. */
  async flush(): Promise<void> {
    clearTimeout(this.#saving);
    if (!this.#loaded || this.#store.failure) return;
    await (this.#spoiled ? this.#store.written() : this.#request());
    // The calls that waited for the same write answer in the ticks after it.
    await new Promise(setImmediate);
  }

  /** Resolves when the letters of answered calls are cleared away. */
  async tidy(): Promise<void> {
    await Promise.all(this.#chores);
  }

  async #load(): Promise<void> {
    const { definition, port, limits } = this.runtime;
    await this.#store.load();
    for (const [, cell] of definition.cells) cell.observer = this;
    // What the last run left half cleared away. A letter that is still there comes up again, and is cleared then.
    const { book, repository } = this.#store;
    const gone = async (letter: number | undefined) => letter === undefined || !(await port.mailbox.holds(letter));
    await Promise.all([
      ...[...book.answered].map(async ([id, answered]) => {
        if (!(await gone(answered.letter))) return;
        await repository.keepReceipt(id, answered, limits.receiptRetention);
        book.answered.delete(id);
      }),
      ...[...book.tries.keys()].map(async (letter) => (await gone(letter)) && book.tries.delete(letter)),
    ]);
  }

  #known(id: string): Earlier | undefined {
    const answer = this.#open.get(id)?.promise ?? this.#store.book.answered.get(id);
    return answer && { answer };
  }

  #request(): Promise<void> {
    if (!this.#wanted) {
      this.#wanted = new Deferred();
      this.#snapshotSoon();
    }
    return this.#wanted.promise;
  }

  /** During a write the snapshot is left to its end, so that all who come meanwhile share one. */
  #snapshotSoon(): void {
    queueMicrotask(() => this.#store.isWriting || this.#snapshot());
  }

  #snapshot(): void {
    const wanted = this.#wanted;
    if (!wanted || (this.holders.size > 0 && !this.#spoiled)) return;
    const store = this.#store;
    const finished = [...this.#finished];
    this.#wanted = undefined;
    this.#finished.clear();
    if (this.#spoiled) {
      const message = `Agent ${quote(this.runtime.id)} stopped in the middle of a durable call, so its last changes were not stored. Repeat the call.`;
      return wanted.reject(new LyceumError("UNAVAILABLE", message));
    }
    try {
      const changed = store.snapshot();
      for (const [id, answered] of finished) store.book.answered.set(id, answered);
      wanted.resolve(changed || finished.length > 0 ? store.write() : store.written());
    } catch (cause) {
      const { code, message } = cause as LyceumError;
      const what = `The state of agent ${quote(this.runtime.id)} can't be stored, and is back at its last stored value`;
      this.#rolledBackBy = new LyceumError(code, `${what}: ${message}`);
      this.#rollBacks++;
      store.rollBack();
      report.stateNotStored(this.runtime.id, this.#rolledBackBy);
      wanted.reject(this.#rolledBackBy);
    }
  }

  #isInsideHolder(execution: Execution): boolean {
    if (this.holders.has(execution)) return true;
    const chain = execution.incoming?.terms.chain?.filter(([agent]) => agent === this.runtime.id) ?? [];
    return chain.some(([, call]) => [...this.holders].some(({ id }) => id === call));
  }

  #close(id: string, answer: Outcome | undefined): void {
    this.#open.get(id)?.resolve(answer);
    this.#open.delete(id);
  }

  /** A chore that fails is done by the next run, from what the book still holds. */
  #chore(work: () => Promise<void>): void {
    const chore = work()
      .catch(() => {})
      .finally(() => this.#chores.delete(chore));
    this.#chores.add(chore);
  }
}
