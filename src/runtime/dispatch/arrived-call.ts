// What is known of a call once it has reached its agent. None of it changes; execution.ts adds what happens next.

import type { NamedAction } from "../../agent/definition.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { CallFacts } from "../../telemetry/call-trace.js";
import type { ChainLink } from "../../wire/envelope.js";
import { MAX_CHAIN } from "../../wire/size-bounds.js";
import type { RunContext } from "../run-context.js";
import type { StateUser } from "../state/state-holders.js";

/** It is the base class of `Execution`, and not a field of it, so that a call needs no second object. */
export abstract class ArrivedCall implements CallFacts, StateUser {
  /** Undefined if the agent has no such action. */
  protected readonly namedAction: NamedAction | undefined;

  constructor(
    protected readonly context: RunContext,
    readonly incoming: IncomingCall,
  ) {
    this.namedAction = context.definition.actions.get(incoming.action);
  }

  get id(): string {
    return this.incoming.id;
  }

  get agent(): string {
    return this.context.id;
  }

  get target(): string {
    return this.context.id;
  }

  get action(): string {
    return this.namedAction?.name ?? this.incoming.action;
  }

  get method(): string {
    return `${this.context.type}/${this.action}`;
  }

  get source(): string {
    return this.incoming.source;
  }

  get oneWay(): boolean {
    return this.incoming.terms.oneWay === true;
  }

  get isKnown(): boolean {
    return this.namedAction !== undefined;
  }

  /** Whether its answer is stored with the state, so that it runs once however often it is sent. */
  get isRecorded(): boolean {
    return this.incoming.terms.id !== undefined || this.incoming.terms.durable === true;
  }

  get deadline(): number | undefined {
    return this.incoming.deadline;
  }

  get headers() {
    return this.incoming.headers;
  }

  get mailedAt(): number | undefined {
    return this.incoming.mailed?.time;
  }

  /**
   * The calls that wait for the calls made inside this one, which the search for deadlocks follows. A chain begins at
   * the first call that holds something scarce: one of a bounded number of slots, or the state.
   */
  get chain(): ChainLink[] | undefined {
    const { chain } = this.incoming.terms;
    const { plan, definition } = this.context;
    if (!chain && !Number.isFinite(plan.maxConcurrency) && !(this.isRecorded && definition.cells.length > 0))
      return undefined;
    return [...(chain ?? []).slice(1 - MAX_CHAIN), [this.agent, this.id, this.method]];
  }

  /** Whether the call has the name of the call or task that waits for it here. As a repeat, it would wait for itself. */
  get awaitsItself(): boolean {
    const { id, source, parent, chain = [] } = this.incoming.terms;
    if (id === undefined) return false;
    return (
      (source === this.agent && parent === id) || chain.some(([agent, call]) => agent === this.agent && call === id)
    );
  }
}
