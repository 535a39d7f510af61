// `state()`: a field whose value is stored. This file only notices that the value is used; src/runtime/state stores it.

import { report } from "../telemetry/reports.js";
import { LyceumError } from "../wire/errors.js";
import { checkKeys, checkNumber } from "../wire/option-checks.js";
import { copyInitialValue } from "./initial-value.js";
import { MEMBER } from "./members.js";
import { scopes } from "./scope.js";

/** How stored state follows changes in its shape. */
export interface StateOptions<T> {
  /** Raise it when the shape changes. The default is 1. */
  version?: number;
  /** Turns what an older version stored into today's value. It is used in place of `decode`. */
  // biome-ignore lint/suspicious/noExplicitAny: the old shape is the user's to state.
  migrate?: (stored: any, version: number) => T | Promise<T>;
  /** Turns the value into the plain data that is stored, for a value that holds class instances. It needs `decode`. */
  encode?: (value: T) => unknown;
  /** Makes the value again from what `encode` gave. */
  // biome-ignore lint/suspicious/noExplicitAny: the stored shape is the user's to state.
  decode?: (stored: any) => T;
}

/** A value that outlives its agent's process. */
export interface State<T> {
  /** Change it in place or assign it. It is stored before the running action's reply leaves. */
  value: T;
  /** Stores it now. Only a loop or a task needs this: their changes are otherwise stored a moment later. */
  save(): Promise<void>;
}

/** How code has used a member. Code that has read an object may change it in place, now or later. */
export type StateUse = "primitive" | "object" | "assignment";

/** Whoever stores a cell. */
export interface StateObserver {
  /** The running code is about to use a member. */
  touch(cell: StateCell, use: StateUse): void;
  save(): Promise<void>;
}

/** What the runtime knows of a state member. */
export interface StateCell {
  readonly kind: "state";
  readonly version: number;
  readonly migrate: StateOptions<unknown>["migrate"];
  readonly encode: (value: unknown) => unknown;
  readonly decode: (stored: unknown) => unknown;
  value: unknown;
  /** Set at the launch. A cell in a private field never gets one, and is not stored. */
  observer?: StateObserver;
}

/** The objects that `state()` has been given. */
const initialValues = new WeakSet<object>();

class StateField<T> implements State<T> {
  readonly [MEMBER]: StateCell;
  #warned = false;

  constructor(cell: StateCell) {
    this[MEMBER] = cell;
  }

  get value(): T {
    const { value } = this[MEMBER];
    this.#touchCell(typeof value === "object" && value !== null ? "object" : "primitive");
    return value as T;
  }

  set value(value: T) {
    const cell = this[MEMBER];
    if (Object.is(value, cell.value)) this.#touchCell("object");
    // A reset, as in `this.cart.value = EMPTY`, must not share the constant either.
    else this.#touchCell("assignment").value = initialValues.has(value as object) ? copyFor(cell, value) : value;
  }

  async save(): Promise<void> {
    await this.#touchCell("object").observer?.save();
  }

  #touchCell(use: StateUse): StateCell {
    const cell = this[MEMBER];
    if (use === "assignment") scopes.getStore()?.repeats?.("an assignment to its state");
    if (cell.observer) cell.observer.touch(cell, use);
    else if (!this.#warned) {
      const agent = scopes.getStore()?.agent;
      this.#warned = agent !== undefined;
      if (agent !== undefined) report.looseState(agent);
    }
    return cell;
  }
}

/**
 * Declares state that is there again at the next launch of the same id. It must be a public field.
 * The agent gets a copy of `initial`.
 */
export function state<T>(initial: T, options: StateOptions<T> = {}): State<T> {
  checkKeys("state()", options, ["version", "migrate", "encode", "decode"]);
  checkNumber("A state's version", options.version, 0);
  if (options.migrate !== undefined && typeof options.migrate !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "migrate must be a function that gives the value in today's shape.");
  }
  const { version = 1, migrate, encode, decode } = options as StateOptions<unknown>;
  if ((encode ?? decode) !== undefined && (typeof encode !== "function" || typeof decode !== "function")) {
    const message = "state() takes encode and decode together: one function to plain data, and one back from it.";
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
  if (typeof initial === "object" && initial !== null) initialValues.add(initial);
  const coding = { encode: encode ?? asItIs, decode: decode ?? asItIs };
  return new StateField({ kind: "state", version, migrate, ...coding, value: copyFor(coding, initial) });
}

function copyFor({ encode, decode }: Pick<StateCell, "encode" | "decode">, initial: unknown): unknown {
  return decode(copyInitialValue(encode(initial)));
}

const asItIs = (value: unknown) => value;
