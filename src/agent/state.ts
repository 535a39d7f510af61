// `state()`: a field whose value is stored. This file only notices that the value is used; src/runtime/state stores it.
import { report } from "../telemetry/reports.js";
import { LyceumError } from "../wire/errors.js";
import { checkKeys, checkNumber } from "../wire/option-checks.js";
import { MEMBER } from "./members.js";
import { scopes } from "./scope.js";

/** How stored state follows changes in its shape. */
export interface StateOptions<T> {
  /** Raise it when the shape changes. The default is 1. */
  version?: number;
  /** Turns what an older version stored into today's shape. */
  // biome-ignore lint/suspicious/noExplicitAny: the old shape is the user's to state.
  migrate?: (stored: any, version: number) => T | Promise<T>;
}

/** A value that outlives its agent's process. */
export interface State<T> {
  /** Change it in place or assign it. It is stored before the running action's reply leaves. */
  value: T;
  /** Stores it now. Only a loop or a task needs this: their changes are otherwise stored a moment later. */
  save(): Promise<void>;
}

/** Whoever stores a cell. */
export interface StateObserver {
  /** The running code has read or written a value, and so may have changed it. */
  touch(): void;
  save(): Promise<void>;
}

/** What the runtime knows of a state member. */
export interface StateCell {
  readonly kind: "state";
  readonly version: number;
  readonly migrate: StateOptions<unknown>["migrate"];
  value: unknown;
  /** Set at the launch. A cell in a private field never gets one, and is not stored. */
  observer?: StateObserver;
}

class StateField<T> implements State<T> {
  readonly [MEMBER]: StateCell;
  #warned = false;

  constructor(cell: StateCell) {
    this[MEMBER] = cell;
  }

  get value(): T {
    return this.#touchCell().value as T;
  }

  set value(value: T) {
    this.#touchCell().value = value;
  }

  async save(): Promise<void> {
    await this.#touchCell().observer?.save();
  }

  #touchCell(): StateCell {
    const cell = this[MEMBER];
    if (cell.observer) cell.observer.touch();
    else if (!this.#warned) {
      const agent = scopes.getStore()?.agent;
      this.#warned = agent !== undefined;
      if (agent !== undefined) report.looseState(agent);
    }
    return cell;
  }
}

/** Declares state that is there again at the next launch of the same id. It must be a public field. */
export function state<T>(initial: T, options: StateOptions<T> = {}): State<T> {
  checkKeys("state()", options, ["version", "migrate"]);
  checkNumber("A state's version", options.version, 0);
  if (options.migrate !== undefined && typeof options.migrate !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "migrate must be a function that gives the value in today's shape.");
  }
  return new StateField({ kind: "state", version: options.version ?? 1, migrate: options.migrate, value: initial });
}
