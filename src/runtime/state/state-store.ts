// Reads and writes an agent's state record.
//
// Every write names the write before it, so it fails if another run has written since. One write is in flight at a
// time, and all who ask meanwhile share the next one.
import { Deferred } from "../../async/deferred.js";
import type { StateRecord, StateRepository } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, quote } from "../../wire/errors.js";
import type { StopRequest } from "../run.js";

interface StorePeers {
  repository: Pick<StateRepository, "read" | "write">;
  ownsId(): Promise<boolean>;
  stop(request: StopRequest): void;
  /** Called when a write has ended. What it adds to the record goes with the write that begins next. */
  afterWrite(): void;
}

export class StateStore {
  /**
   * What the next write stores. The three maps are never replaced, and after `takeOver` each is changed by one part
   * only: `StateSnapshots`, `CallDeduplicator` and `DurableTries`.
   */
  readonly record: StateRecord;
  #failure: LyceumError | undefined;
  /** The write that has been asked for and has not begun. */
  #next: Deferred | undefined;
  /** Set for as long as writes follow each other without a break. */
  #current: Deferred | undefined;

  constructor(
    private readonly agent: string,
    private readonly type: string,
    private readonly peers: StorePeers,
  ) {
    this.record = { type, cells: new Map(), answered: new Map(), tries: new Map() };
  }

  /** Whether a write has failed. Nobody knows what is stored then, so this run stores nothing more. */
  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  get isWriting(): boolean {
    return this.#current !== undefined;
  }

  /** Reads the stored record and writes it back. From then on, every write of an earlier run fails. */
  async takeOver(): Promise<void> {
    const { repository, ownsId } = this.peers;
    for (;;) {
      const stored = await repository.read();
      // Checked between the read and the write, so that a replaced run can't shut out the one that replaced it.
      if (!(await ownsId())) throw this.#replaced();
      if (!(await repository.write({ ...stored, type: this.type }))) continue;
      const isOtherType = stored.type !== undefined && stored.type !== this.type;
      if (isOtherType) report.stateOfOtherType(this.agent, this.type, stored.type as string);
      refill(this.record.cells, stored.cells);
      refill(this.record.answered, stored.answered);
      refill(this.record.tries, stored.tries);
      return;
    }
  }

  /** Resolves when the record as it is now has been stored. */
  write(): Promise<void> {
    if (this.#failure) return Promise.reject(this.#failure);
    if (!this.#next) {
      this.#next = new Deferred();
      if (!this.#current) queueMicrotask(() => void this.#writeWhileAsked());
    }
    return this.#next.promise;
  }

  /** Resolves when the writes asked for so far are done. */
  written(): Promise<void> | undefined {
    return this.#failure ? Promise.reject(this.#failure) : (this.#next ?? this.#current)?.promise;
  }

  async #writeWhileAsked(): Promise<void> {
    while (this.#next) {
      const write = this.#next;
      this.#current = write;
      this.#next = undefined;
      try {
        if (this.#failure) throw this.#failure;
        if (!(await this.peers.repository.write(this.record))) throw this.#replaced();
        write.resolve();
      } catch (error) {
        write.reject(this.#fail(error as LyceumError));
      }
      this.#current = this.#next ?? write;
      this.peers.afterWrite();
    }
    this.#current = undefined;
  }

  /** Stops the run. Only a fresh one, which reads the record again, can go on. */
  #fail(cause: LyceumError): LyceumError {
    if (this.#failure) return this.#failure;
    const replaced = cause.code === "ID_TAKEN";
    const message = `The state of agent ${quote(this.agent)} could not be stored, so it stops. ${cause.message}`;
    this.#failure = new LyceumError(replaced ? "AGENT_LOST" : "UNAVAILABLE", message, { cause });
    report.stateNotStored(this.agent, cause);
    this.peers.stop(replaced ? { reason: "replaced", error: cause } : { reason: "error", error: this.#failure });
    return this.#failure;
  }

  #replaced(): LyceumError {
    return new LyceumError("ID_TAKEN", `Another run has taken over the id ${quote(this.agent)}.`);
  }
}

function refill<Key, Value>(target: Map<Key, Value>, source: Map<Key, Value>): void {
  target.clear();
  for (const [key, value] of source) target.set(key, value);
}
