// Converts between the live values of an agent's `state` members and their encoded copy, which is the snapshot.
import type { StateCell } from "../../agent/state.js";
import type { StoredCell } from "../../exchange/storage/state-repository.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { RunContext } from "../run-context.js";

export class StateSnapshots {
  /** `snapshot` is the part of the state record that holds the members, by name. */
  constructor(
    private readonly context: Pick<RunContext, "id" | "definition" | "limits" | "bind">,
    private readonly snapshot: Map<string, StoredCell>,
  ) {}

  /** Gives each member its stored value. One that has none keeps its initial value. */
  async restore(): Promise<void> {
    for (const [name, cell] of this.context.definition.cells) {
      const stored = this.snapshot.get(name);
      if (stored) cell.value = await this.#migrated(name, cell, stored);
    }
    // Initial and migrated values are not written now. They go with the first write that something else asks for.
    this.take();
  }

  /** Encodes the live values, and tells whether any changed. If one can't be encoded, it throws and changes nothing. */
  take(): boolean {
    const { definition, limits } = this.context;
    const changed: [string, StoredCell][] = [];
    for (const [name, { value, version }] of definition.cells) {
      const bytes = encodeValue(value, `${name}.value`, limits.maxValueBytes);
      const old = this.snapshot.get(name);
      if (old?.version !== version || Buffer.compare(old.bytes, bytes) !== 0) changed.push([name, { version, bytes }]);
    }
    for (const [name, cell] of changed) this.snapshot.set(name, cell);
    return changed.length > 0;
  }

  /** Sets the live values back to the last snapshot. */
  rollBack(): void {
    for (const [name, cell] of this.context.definition.cells) {
      cell.value = decodeValue((this.snapshot.get(name) as StoredCell).bytes, this.context.bind);
    }
  }

  async #migrated(name: string, { version, migrate }: StateCell, stored: StoredCell): Promise<unknown> {
    const value = decodeValue(stored.bytes, this.context.bind);
    if (stored.version === version) return value;
    if (stored.version < version && migrate) return migrate(value, stored.version);
    const fix = stored.version < version ? "Give state() a `migrate` function." : "Run the newer code.";
    throw new LyceumError(
      "INVALID_ARGUMENT",
      `The state ${quote(name)} of agent ${quote(this.context.id)} is stored as version ${stored.version}, and this code has version ${version}. ${fix}`,
    );
  }
}
