// Decides when a snapshot of the agent's state is taken and stored.
//
// A recorded (named or durable) call must count once, so its answer is stored in the same write as its effect. A
// recorded call that has used the state and is still running is a "holder". No snapshot is taken while there is one:
// half of its effect would be stored, and its repeat after a crash would apply that half again.
import { scopes } from "../../agent/scope.js";
import type { StateObserver } from "../../agent/state.js";
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Answered } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { failed, type Outcome } from "../../wire/outcome.js";
import type { RunContext } from "../run-context.js";
import type { CallDeduplicator } from "./call-deduplicator.js";
import type { StateSnapshots } from "./state-snapshots.js";
import type { StateStore } from "./state-store.js";

/** A call at the agent, as far as commits care. */
export interface StateUser {
  readonly id: string;
  readonly isRecorded: boolean;
  readonly incoming: IncomingCall;
}

/** What the committer needs from the rest of the run. */
export interface CommitterPeers {
  slots: {
    /** The calls whose actions are running. */
    readonly running: ReadonlySet<StateUser>;
    /** Whether other calls can start only when one of those ends. */
    readonly isBlocked: boolean;
  };
  isStopped(): boolean;
  suspectDeadlock(): void;
}

/** How long after a loop or a task has used the state it is stored. */
const BACKGROUND_SAVE_DELAY = 50;
/** When this many calls wait for a commit, the mailbox is not read for a moment, so that the holders can end. */
const MAX_COMMITTING = 1000;

export class StateCommitter implements StateObserver {
  readonly #holders = new Set<StateUser>();
  readonly #committing = new Set<StateUser>();
  /** For each running call that has used the state, how many roll-backs there had been at its first use. */
  readonly #rollBacksAtFirstUse = new Map<StateUser, number>();
  /** The answers that go into the state record with the next snapshot. */
  readonly #answersToStore = new Map<string, Answered>();
  /** Set while someone waits for a snapshot. It resolves when that snapshot is stored. */
  #wanted: Deferred | undefined;
  #rollBacks = 0;
  #lastRollBackCause: LyceumError | undefined;
  /** "torn" means that the live values hold half of an interrupted holder's effect, and must never be stored. */
  #liveValues: "whole" | "torn" = "whole";
  #backgroundSave: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: Pick<RunContext, "id" | "signal">,
    private readonly store: Pick<StateStore, "write" | "written" | "isWriting" | "hasFailed">,
    private readonly snapshots: Pick<StateSnapshots, "take" | "rollBack">,
    private readonly deduplicator: Pick<CallDeduplicator, "record" | "end">,
    private readonly peers: CommitterPeers,
  ) {}

  get holders(): ReadonlySet<StateUser> {
    return this.#holders;
  }

  /** The calls that have returned, and wait for their snapshot to be stored. */
  get committing(): ReadonlySet<StateUser> {
    return this.#committing;
  }

  /** The running code has read or written the state. A read counts too, since the value may be changed in place. */
  touch(): void {
    const call = scopes.getStore() as StateUser | undefined;
    if (call && this.peers.slots.running.has(call)) {
      if (this.#rollBacksAtFirstUse.has(call)) return;
      this.#rollBacksAtFirstUse.set(call, this.#rollBacks);
      if (call.isRecorded) this.#holders.add(call);
    } else if (!this.peers.isStopped()) {
      this.#backgroundSave ??= setTimeout(() => {
        this.#backgroundSave = undefined;
        this.save().catch(() => {});
      }, BACKGROUND_SAVE_DELAY).unref();
    }
  }

  /** Stores the state as it is. Inside a holder it returns at once, since the holder's own commit will store it. */
  async save(): Promise<void> {
    const call = scopes.getStore() as StateUser | undefined;
    if (!call?.incoming || !this.#isInsideHolder(call)) await this.#requestSnapshot();
  }

  /** Stores what a call did, once its action has ended. Gives the answer to send, or none if the next run must answer. */
  async commit(call: StateUser, outcome: Outcome): Promise<Outcome | undefined> {
    const { id, isRecorded, incoming } = call;
    const rollBacksAtFirstUse = this.#rollBacksAtFirstUse.get(call);
    this.#rollBacksAtFirstUse.delete(call);
    const wasHolder = this.#holders.delete(call);
    // A holder that waits for this call could never end if this call waited for the holder. So this one is answered
    // at once, and its changes are stored with the holder's.
    const holderWaits = this.#holders.size > 0 && this.#isInsideHolder(call);
    if (!isRecorded && (holderWaits || (this.#holders.size > 0 && rollBacksAtFirstUse === undefined))) return outcome;
    const wasUndone = rollBacksAtFirstUse !== undefined && rollBacksAtFirstUse < this.#rollBacks;
    let answer: Outcome | undefined = wasUndone ? failed(this.#lastRollBackCause) : outcome;
    if (holderWaits) incoming.answer(answer);
    this.#committing.add(call);
    if (this.#holders.size > 0 && incoming.terms.chain) this.peers.suspectDeadlock();
    for (let tries = 0; answer; tries++) {
      if (isRecorded) this.#answersToStore.set(id, { ...answer, letter: incoming.mailed?.sequence });
      try {
        const stored = this.#requestSnapshot();
        // The call that gets this one's slot may become a holder at once, so this is the moment for the snapshot.
        if (wasHolder && this.peers.slots.isBlocked) this.snapshotIfWanted();
        else if (wasHolder) this.#snapshotSoon();
        await stored;
        break;
      } catch (error) {
        const rolledBack = hasCode(error, "UNSERIALIZABLE", "TOO_LARGE");
        answer = rolledBack || !incoming.terms.durable ? failed(error) : undefined;
        // After a roll-back the failure is a recorded call's answer, and one more round stores that.
        if (!(rolledBack && isRecorded && tries === 0)) break;
      }
    }
    this.#committing.delete(call);
    this.deduplicator.end(id, answer);
    return answer;
  }

  /** Waits a moment if too many calls wait for a commit. */
  async untilRoom(): Promise<void> {
    if (this.#committing.size < MAX_COMMITTING || !this.#wanted) return;
    const stored = this.#wanted.promise.catch(() => {});
    await within(1000, stored, this.context.signal);
  }

  /** A stop has cut this call short. If it had used the state, all who wait for a snapshot are failed. */
  interrupted(call: StateUser): void {
    this.#rollBacksAtFirstUse.delete(call);
    if (!this.#holders.delete(call)) return;
    this.#liveValues = "torn";
    this.snapshotIfWanted();
  }

  /** Stores the last changes, and lets the calls that waited for them answer. */
  async flush(): Promise<void> {
    clearTimeout(this.#backgroundSave);
    if (this.store.hasFailed) return;
    await (this.#liveValues === "torn" ? this.store.written() : this.#requestSnapshot());
    // Those calls waited for the same write, and answer in the microtasks after it.
    await new Promise(setImmediate);
  }

  /** Takes and stores a snapshot, if someone waits for one and no holder is in the way. */
  snapshotIfWanted(): void {
    const wanted = this.#wanted;
    const isTorn = this.#liveValues === "torn";
    if (!wanted || (this.#holders.size > 0 && !isTorn)) return;
    const answers = [...this.#answersToStore];
    this.#wanted = undefined;
    this.#answersToStore.clear();
    if (isTorn) {
      const message = `Agent ${quote(this.context.id)} stopped in the middle of a durable call, so its last changes were not stored. Repeat the call.`;
      return wanted.reject(new LyceumError("UNAVAILABLE", message));
    }
    try {
      const changed = this.snapshots.take();
      for (const [id, answered] of answers) this.deduplicator.record(id, answered);
      wanted.resolve(changed || answers.length > 0 ? this.store.write() : this.store.written());
    } catch (cause) {
      wanted.reject(this.#rollBack(cause as LyceumError));
    }
  }

  /** The live values can't be encoded, so they are given up for the last snapshot. */
  #rollBack({ code, message }: LyceumError): LyceumError {
    const { id } = this.context;
    const what = `The state of agent ${quote(id)} can't be stored, and is back at its last stored value`;
    this.#lastRollBackCause = new LyceumError(code, `${what}: ${message}`);
    this.#rollBacks++;
    this.snapshots.rollBack();
    report.stateNotStored(id, this.#lastRollBackCause);
    return this.#lastRollBackCause;
  }

  #requestSnapshot(): Promise<void> {
    if (!this.#wanted) {
      this.#wanted = new Deferred();
      this.#snapshotSoon();
    }
    return this.#wanted.promise;
  }

  /** During a write the snapshot is left to the write's end, so that all calls that end meanwhile share one. */
  #snapshotSoon(): void {
    queueMicrotask(() => this.store.isWriting || this.snapshotIfWanted());
  }

  /** Whether this call is a holder, or a holder waits for it, perhaps through other agents. */
  #isInsideHolder(call: StateUser): boolean {
    if (this.#holders.has(call)) return true;
    const waitingHere = call.incoming.terms.chain?.filter(([agent]) => agent === this.context.id) ?? [];
    return waitingHere.some(([, waiting]) => [...this.#holders].some(({ id }) => id === waiting));
  }
}
