// Decides when a snapshot of the agent's state is taken and stored.
//
// A recorded (named or durable) call must count once, so its answer is stored in the same write as its effect. A
// running recorded call that may have changed the state is a "holder". No snapshot is taken while there is one:
// half of its effect would be stored, and its repeat after a crash would apply that half again.
import { scopes } from "../../agent/scope.js";
import type { StateCell, StateObserver, StateUse } from "../../agent/state.js";
import { Deferred } from "../../async/deferred.js";
import { nextTurn, within } from "../../async/timers.js";
import type { Answered } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { failed, type Outcome } from "../../wire/outcome.js";
import type { StopRequest } from "../run.js";
import type { RunContext } from "../run-context.js";
import type { CallDeduplicator } from "./call-deduplicator.js";
import type { CommitGate } from "./commit-gate.js";
import type { StateHolders, StateUser } from "./state-holders.js";
import type { StateSnapshots } from "./state-snapshots.js";
import type { StateStore } from "./state-store.js";

interface CommitterParts {
  store: Pick<StateStore, "write" | "written" | "isWriting" | "hasFailed">;
  snapshots: Pick<StateSnapshots, "take" | "rollBack">;
  deduplicator: Pick<CallDeduplicator, "record" | "end">;
  holders: StateHolders;
  gate: Pick<CommitGate, "holderEnded" | "snapshotTaken">;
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
  stop(request: StopRequest): void;
  suspectDeadlock(): void;
}

/** How long after a loop or a task has used the state it is stored. */
const BACKGROUND_SAVE_DELAY = 50;
/** When this many calls wait for a commit, the mailbox is not read for a moment, so that the holders can end. */
const MAX_COMMITTING = 1000;

export class StateCommitter implements StateObserver {
  /** The recorded calls that a stop has cut short. */
  readonly #interrupted = new Set<StateUser>();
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
    private readonly parts: CommitterParts,
    private readonly peers: CommitterPeers,
  ) {}

  /** The calls that have returned, and wait for their snapshot to be stored. */
  get committing(): ReadonlySet<StateUser> {
    return this.#committing;
  }

  touch(cell: StateCell, use: StateUse): void {
    const { holders } = this.parts;
    const call = scopes.getStore() as StateUser | undefined;
    holders.beforeUse(call);
    if (call && this.peers.slots.running.has(call)) {
      if (!this.#rollBacksAtFirstUse.has(call)) this.#rollBacksAtFirstUse.set(call, this.#rollBacks);
      if (use === "primitive") return;
      for (const holder of holders.awaiting(call)) holders.add(holder, cell, use);
      if (call.isRecorded) holders.add(call, cell, use);
    } else if (call && this.#interrupted.has(call)) {
      // The action goes on although it was given up, and the next run will do the same again.
      if (use !== "primitive") this.#tear();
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
    if (!call?.incoming || !this.parts.holders.includesOrAwaits(call)) await this.#requestSnapshot();
  }

  /** Stores what a call did, once its action has ended. Gives the answer to send, or none if the next run must answer. */
  async commit(call: StateUser, outcome: Outcome): Promise<Outcome | undefined> {
    const { id, isRecorded, incoming } = call;
    const rollBacksAtFirstUse = this.#rollBacksAtFirstUse.get(call);
    this.#rollBacksAtFirstUse.delete(call);
    const { holders, gate, deduplicator } = this.parts;
    const heldFor = holders.remove(call);
    const wasHolder = heldFor !== undefined;
    if (wasHolder) gate.holderEnded(incoming.action, heldFor);
    // A holder that waits for this call could never end if this call waited for the holder. So this one is answered
    // at once, and its changes are stored with the holder's.
    const holderWaits = holders.includesOrAwaits(call);
    if (!isRecorded && (holderWaits || (holders.size > 0 && rollBacksAtFirstUse === undefined))) return outcome;
    const wasUndone = rollBacksAtFirstUse !== undefined && rollBacksAtFirstUse < this.#rollBacks;
    let answer: Outcome | undefined = wasUndone ? failed(this.#lastRollBackCause) : outcome;
    if (holderWaits) incoming.answer(answer);
    this.#committing.add(call);
    if (holders.size > 0 && incoming.terms.chain) this.peers.suspectDeadlock();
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
    deduplicator.end(id, answer);
    return answer;
  }

  /** Waits a moment if too many calls wait for a commit. */
  async untilRoom(): Promise<void> {
    if (this.#committing.size < MAX_COMMITTING || !this.#wanted) return;
    const stored = this.#wanted.promise.catch(() => {});
    await within(1000, stored, this.context.signal);
  }

  /** A stop has cut this call short. If it is a holder, all who wait for a snapshot are failed. */
  interrupted(call: StateUser): void {
    this.#rollBacksAtFirstUse.delete(call);
    this.#interrupted.add(call);
    if (this.parts.holders.remove(call) !== undefined) this.#tear();
  }

  /** A call that changed nothing has ended with no commit. */
  forget(call: StateUser): void {
    this.#rollBacksAtFirstUse.delete(call);
    if (this.parts.holders.remove(call) !== undefined) this.#snapshotSoon();
  }

  /** Stores the last changes, and lets the calls that waited for them answer. */
  async flush(): Promise<void> {
    clearTimeout(this.#backgroundSave);
    if (this.parts.store.hasFailed) return;
    await (this.#liveValues === "torn" ? this.parts.store.written() : this.#requestSnapshot());
    // Those calls waited for the same write, and answer in the microtasks after it.
    await nextTurn();
  }

  /** Takes and stores a snapshot, if someone waits for one and no holder is in the way. */
  snapshotIfWanted(): void {
    const wanted = this.#wanted;
    const isTorn = this.#liveValues === "torn";
    const { holders, gate, snapshots, deduplicator, store } = this.parts;
    if (!wanted || (holders.size > 0 && !isTorn)) return;
    gate.snapshotTaken();
    const answers = [...this.#answersToStore];
    this.#wanted = undefined;
    this.#answersToStore.clear();
    if (isTorn) {
      const message = `Agent ${quote(this.context.id)} stopped in the middle of a durable call, so its last changes were not stored. Repeat the call.`;
      return wanted.reject(new LyceumError("UNAVAILABLE", message));
    }
    try {
      const changed = snapshots.take();
      for (const [id, answered] of answers) deduplicator.record(id, answered);
      wanted.resolve(changed || answers.length > 0 ? store.write() : store.written());
    } catch (cause) {
      wanted.reject(this.#rollBack(cause as LyceumError));
    }
  }

  #tear(): void {
    this.#liveValues = "torn";
    this.snapshotIfWanted();
  }

  /** The live values can't be encoded, so they are given up for the last snapshot. */
  #rollBack({ code, message }: LyceumError): LyceumError {
    const { id } = this.context;
    const what = `The state of agent ${quote(id)} can't be stored, and is back at its last stored value`;
    this.#lastRollBackCause = new LyceumError(code, `${what}: ${message}`);
    this.#rollBacks++;
    try {
      this.parts.snapshots.rollBack();
    } catch (error) {
      this.#liveValues = "torn";
      this.peers.stop({ reason: "error", error });
    }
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
    queueMicrotask(() => this.parts.store.isWriting || this.snapshotIfWanted());
  }
}
