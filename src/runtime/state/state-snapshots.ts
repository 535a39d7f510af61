// Converts between the live values of an agent's `state` members and their encoded copy, which is the snapshot.
import type { StateCell } from "../../agent/state.js";
import { classOf, losesData } from "../../agent/state-classes.js";
import type { StoredCell } from "../../exchange/storage/state-repository.js";
import { report } from "../../telemetry/reports.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import type { RunContext } from "../run-context.js";

const CLASS_FIX = "Keep plain data in state, or give state() the options encode and decode.";

/** The classes that have been found in the state of each type of agent, so that each is reported once. */
const reportedClasses = new WeakMap<object, Set<string>>();

export class StateSnapshots {
  /** `snapshot` is the part of the state record that holds the members, by name. */
  constructor(
    private readonly context: Pick<RunContext, "id" | "type" | "definition" | "limits" | "bind">,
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
    const changed: [string, StoredCell][] = [];
    for (const [name, cell] of this.context.definition.cells) {
      const now = { version: cell.version, bytes: this.#encode(name, cell) };
      if (!isSame(now, this.snapshot.get(name))) changed.push([name, now]);
    }
    for (const [name, cell] of changed) this.snapshot.set(name, cell);
    return changed.length > 0;
  }

  /** Whether a member's live value is still the one in the snapshot. */
  isUnchanged(cell: StateCell): boolean {
    const [name] = this.context.definition.cells.find(([, each]) => each === cell) as [string, StateCell];
    try {
      return isSame({ version: cell.version, bytes: this.#encode(name, cell) }, this.snapshot.get(name));
    } catch {
      return false;
    }
  }

  /** Sets the live values back to the last snapshot. It throws if a user's `decode` does. */
  rollBack(): void {
    for (const [name, cell] of this.context.definition.cells) {
      cell.value = cell.decode(decodeValue((this.snapshot.get(name) as StoredCell).bytes, this.context.bind));
    }
  }

  #encode(name: string, cell: StateCell): Uint8Array {
    let data: unknown;
    try {
      data = cell.encode(cell.value);
    } catch (cause) {
      throw new LyceumError("UNSERIALIZABLE", `The encode function of ${name} threw: ${messageOf(cause)}`, { cause });
    }
    return encodeValue(data, `${name}.value`, this.context.limits.maxValueBytes, { onInstance: this.#checkInstance });
  }

  /** Refuses an instance whose data would be lost. One that would only lose its methods is stored, with a warning. */
  readonly #checkInstance = (instance: object, path: () => string): string | undefined => {
    const Class = classOf(instance);
    if (!Class) return undefined;
    const name = Class.name || "class instance";
    if (losesData(instance, Class)) return `is a ${name}, which keeps its data in private fields. ${CLASS_FIX}`;
    const { id, type } = this.context;
    const reported = reportedClasses.get(Class) ?? new Set();
    if (reported.has(type)) return undefined;
    reportedClasses.set(Class, reported.add(type));
    report.instanceInState(id, path(), name, CLASS_FIX);
    return undefined;
  };

  async #migrated(name: string, { version, migrate, decode }: StateCell, stored: StoredCell): Promise<unknown> {
    const data = decodeValue(stored.bytes, this.context.bind);
    if (stored.version === version) return decode(data);
    if (stored.version < version && migrate) return migrate(data, stored.version);
    const fix = stored.version < version ? "Give state() a `migrate` function." : "Run the newer code.";
    throw new LyceumError(
      "INVALID_ARGUMENT",
      `The state ${quote(name)} of agent ${quote(this.context.id)} is stored as version ${stored.version}, and this code has version ${version}. ${fix}`,
    );
  }
}

function isSame(cell: StoredCell, other: StoredCell | undefined): boolean {
  return other?.version === cell.version && Buffer.compare(other.bytes, cell.bytes) === 0;
}
