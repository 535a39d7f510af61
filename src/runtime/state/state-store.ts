import type { StateCell } from "../../agent/state.js";
import { Deferred } from "../../async/deferred.js";
import { type StateRecord, StateRepository, type StoredCell } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { AgentRun } from "../agent-run.js";

/** Loads an agent's book and writes it: one write at a time, each covering all that was asked for before it began. */
export class StateStore {
  readonly repository: StateRepository;
  /** What the next write stores. Its cells are the last snapshot, not the live values. */
  book: StateRecord = { cells: new Map(), answered: new Map(), tries: new Map() };
  /** Why nothing more can be stored. */
  failure: LyceumError | undefined;
  #next: Deferred | undefined;
  #current: Deferred | undefined;

  /** `beforeWrite` may change the book, and ask for a write, which then is the one about to begin. */
  constructor(
    private readonly runtime: AgentRun,
    private readonly beforeWrite: () => void,
  ) {
    this.repository = new StateRepository(runtime.caller.exchange, runtime.id);
  }

  get isWriting(): boolean {
    return this.#current !== undefined;
  }

  /** Reads the book and writes it back, after which no earlier run can write. */
  async load(): Promise<void> {
    const { id, plan, caller, definition } = this.runtime;
    while (!plan.unused) {
      this.book = await this.repository.read();
      // Checked between the read and the write, so that a replaced run can't shut out the one that replaced it.
      if ((await caller.exchange.registry.read(id))?.owner?.run !== plan.run) throw this.#replaced();
      if (await this.repository.write(this.book)) break;
    }
    for (const [name, cell] of definition.cells) {
      const stored = this.book.cells.get(name);
      if (stored) cell.value = await this.#revive(name, cell, stored);
    }
    // Initial and migrated values go with the first write that something else asks for.
    this.snapshot();
  }

  /** Copies the live values into the book, and tells whether any changed. If one can't be encoded, none is copied. */
  snapshot(): boolean {
    const { definition, maxValueBytes } = this.runtime;
    const changed: [string, StoredCell][] = [];
    for (const [name, { value, version }] of definition.cells) {
      const bytes = encodeValue(value, `${name}.value`, maxValueBytes);
      const old = this.book.cells.get(name);
      if (old?.version !== version || Buffer.compare(old.bytes, bytes) !== 0) changed.push([name, { version, bytes }]);
    }
    for (const [name, cell] of changed) this.book.cells.set(name, cell);
    return changed.length > 0;
  }

  /** Puts the last snapshot back into the live values. */
  rollBack(): void {
    for (const [name, cell] of this.runtime.definition.cells) {
      cell.value = decodeValue((this.book.cells.get(name) as StoredCell).bytes, this.runtime.caller.bind);
    }
  }

  /** Resolves when the book as it is now has been stored. */
  write(): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    if (!this.#next) {
      this.#next = new Deferred();
      if (!this.#current) queueMicrotask(() => void this.#drain());
    }
    return this.#next.promise;
  }

  /** Resolves when the writes asked for so far are done. */
  written(): Promise<void> | undefined {
    return this.failure ? Promise.reject(this.failure) : (this.#next ?? this.#current)?.promise;
  }

  async #drain(): Promise<void> {
    while (this.#next) {
      const write = this.#next;
      this.#current = write;
      this.#next = undefined;
      try {
        if (this.failure) throw this.failure;
        if (!(await this.repository.write(this.book))) throw this.#replaced();
        write.resolve();
      } catch (error) {
        write.reject(this.#fail(error as LyceumError));
      }
      this.#current = this.#next ?? write;
      this.beforeWrite();
    }
    this.#current = undefined;
  }

  /** After a failed write nobody knows what is stored, so only a fresh run can go on. */
  #fail(cause: LyceumError): LyceumError {
    if (this.failure) return this.failure;
    const { runtime } = this;
    const message = `The state of agent ${quote(runtime.id)} could not be stored, so it stops. ${cause.message}`;
    this.failure = new LyceumError(cause.code === "ID_TAKEN" ? "AGENT_LOST" : "UNAVAILABLE", message, { cause });
    report.stateNotStored(runtime.id, cause);
    void runtime.stop(
      cause.code === "ID_TAKEN" ? { reason: "replaced", error: cause } : { reason: "error", error: this.failure },
    );
    return this.failure;
  }

  #replaced(): LyceumError {
    return new LyceumError("ID_TAKEN", `Another run has taken over the id ${quote(this.runtime.id)}.`);
  }

  async #revive(name: string, { version, migrate }: StateCell, stored: StoredCell): Promise<unknown> {
    const value = decodeValue(stored.bytes, this.runtime.caller.bind);
    if (stored.version === version) return value;
    if (stored.version < version && migrate) return migrate(value, stored.version);
    const fix = stored.version < version ? "Give state() a `migrate` function." : "Run the newer code.";
    throw new LyceumError(
      "INVALID_ARGUMENT",
      `The state ${quote(name)} of agent ${quote(this.runtime.id)} is stored as version ${stored.version}, and this code has version ${version}. ${fix}`,
    );
  }
}
