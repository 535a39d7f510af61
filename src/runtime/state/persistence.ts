// All that a run stores: the agent's state, and what makes its named and durable calls count once.
//
// A named or durable call is a "recorded" call, because its answer is stored. State, answers and the tries of durable
// calls share one stored record, so one write changes them together. Each has its own part, which this file connects.
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Mailbox } from "../../exchange/inbound/mailbox.js";
import type { StateRepository } from "../../exchange/storage/state-repository.js";
import type { Outcome } from "../../wire/outcome.js";
import type { Lazy } from "../lazy.js";
import type { RunContext } from "../run-context.js";
import { AnswerDelivery } from "./answer-delivery.js";
import { CallDeduplicator, type EarlierAnswer } from "./call-deduplicator.js";
import { CommitGate } from "./commit-gate.js";
import { DurableTries } from "./durable-tries.js";
import { type CommitterPeers, StateCommitter } from "./state-committer.js";
import { StateHolders, type StateUser } from "./state-holders.js";
import { StateSnapshots } from "./state-snapshots.js";
import { StateStore } from "./state-store.js";

/** What persistence needs from the rest of the run. */
export interface PersistencePeers extends CommitterPeers {
  repository: StateRepository;
  mailbox: Pick<Mailbox, "holds" | "remove">;
  /** Asks the registry whether this run still owns the agent's id. */
  ownsId(): Promise<boolean>;
}

export class Persistence {
  readonly deduplicator: CallDeduplicator;
  readonly tries: DurableTries;
  readonly holders: StateHolders;
  readonly gate: CommitGate;
  readonly committer: StateCommitter;
  readonly delivery: AnswerDelivery;

  readonly #context: RunContext;
  readonly #mailbox: PersistencePeers["mailbox"];
  readonly #store: StateStore;
  readonly #snapshots: StateSnapshots;
  /** Set from the first `load` on. A load that fails is forgotten, so that the next one tries again. */
  #loaded: Promise<void> | undefined;

  constructor(context: RunContext, peers: PersistencePeers) {
    const { repository, mailbox, ownsId, stop } = peers;
    const afterWrite = () => this.committer.snapshotIfWanted();
    const store = new StateStore(context.id, context.type, { repository, ownsId, stop, afterWrite });
    this.#context = context;
    this.#mailbox = mailbox;
    this.#store = store;
    this.#snapshots = new StateSnapshots(context, store.record.cells);
    this.deduplicator = new CallDeduplicator(store.record.answered, repository);
    this.tries = new DurableTries(store.record.tries, store);
    this.holders = new StateHolders(context.id, this.#snapshots);
    this.gate = new CommitGate(this.holders, context.signal);
    const { deduplicator, holders, gate } = this;
    this.committer = new StateCommitter(
      context,
      { store, snapshots: this.#snapshots, deduplicator, holders, gate },
      peers,
    );
    this.delivery = new AnswerDelivery(context.limits, store, this.deduplicator, this.tries, mailbox);
  }

  /** Reads what is stored and gives the agent its state. Later calls share the first one's work. */
  load(): Promise<void> {
    this.#loaded ??= this.#load();
    this.#loaded.catch(() => {
      this.#loaded = undefined;
    });
    return this.#loaded;
  }

  /** The answer that a recorded call got before, if it has run before. */
  async recall(call: IncomingCall): Promise<EarlierAnswer | undefined> {
    await this.load();
    return this.deduplicator.recall(call);
  }

  /** A stop has cut a recorded call short. That is no crash, so it does not count as one of the call's tries. */
  interrupted(call: StateUser): void {
    this.tries.refund(call.incoming.mailed?.sequence);
    this.deduplicator.end(call.id, undefined);
    this.committer.interrupted(call);
  }

  /**
   * A recorded call was aborted before it changed anything. Its caller gets the failure, but that is not kept as the
   * call's answer, so a repeat runs.
   */
  aborted(call: StateUser, failure: Outcome): void {
    this.committer.forget(call);
    this.deduplicator.end(call.id, undefined);
    this.delivery.dismiss(call.incoming, failure);
  }

  /** Stores the last changes of a run that is stopping. */
  async flush(): Promise<void> {
    if (this.#loaded) await this.committer.flush();
  }

  async #load(): Promise<void> {
    const { definition, plan, limits } = this.#context;
    if (!plan.unused) await this.#store.takeOver();
    await this.#snapshots.restore();
    for (const [, cell] of definition.cells) cell.observer = this.committer;
    // The last run may have ended between deleting a mailbox message and forgetting its answer and tries.
    // A message that is still in the mailbox will be read again, and is cleared away then.
    const isGone = async (sequence: number | undefined) =>
      sequence === undefined || !(await this.#mailbox.holds(sequence));
    await Promise.all([this.deduplicator.archive(isGone, limits.receiptRetention), this.tries.forgetGone(isGone)]);
  }
}

/** Stores the agent's state as it is now. For an agent that declares none, nothing is made or written. */
export async function saveState({ definition }: RunContext, persistence: Lazy<Persistence>): Promise<void> {
  if (definition.cells.length > 0) await persistence.get().committer.save();
}
