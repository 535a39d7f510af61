// Tracks which agent and which call the running code belongs to, across awaits. A nested call takes its deadline and
// its cancellation from here.

import { AsyncLocalStorage } from "node:async_hooks";
import { processWide } from "../packaging/process-wide.js";
import { trackRunningCode } from "../telemetry/figures/blocker.js";
import type { NestedCallObserver } from "../telemetry/figures/call-timer.js";
import { trackAgents } from "../telemetry/setup/settings.js";
import type { ChainLink, Headers } from "../wire/envelope.js";
import type { Handle } from "./handle.js";

/** The call that an action is serving. */
export interface Call {
  readonly id: string;
  /** The id of the calling agent, or `client:…` for a caller outside any agent. The caller states it. */
  readonly source: string;
  /** A handle to the calling agent, if it is one. */
  readonly sourceHandle: Handle | undefined;
  /** Aborts when the call is cancelled or passes its deadline, and when its agent stops: for a durable call, after the grace. */
  readonly signal: AbortSignal;
  /** In epoch milliseconds. */
  readonly deadline: number | undefined;
}

/** What a call passes on to the calls made inside it. */
export interface InheritedContext {
  readonly id?: string;
  readonly signal?: AbortSignal;
  readonly deadline?: number;
  /** The calls that wait for this one, for finding deadlocks. */
  readonly chain?: ChainLink[];
  readonly headers?: Headers;
  readonly timer?: NestedCallObserver;
  /** The term `taskId` for the next call to this action, if the running call has one. */
  taskIdFor?(action: string): string | undefined;
}

/** Whose code is running: an agent's, and perhaps for a call. */
export interface Scope {
  readonly agent: string;
  /** `Type/name` of the action, hook, loop, timer or event. */
  readonly method?: string;
  readonly call?: Call;
  /** Gone once the call is over, so that work it left running is free of it. */
  readonly inherited?: InheritedContext;
  /** Set in a durable task outside its steps, where a replay repeats all that is done. It is told of each effect. */
  readonly repeats?: (effect: string) => void;
}

/** The scope of the running code, if it is an agent's. */
export const scopes = processWide("scopes.1", () => new AsyncLocalStorage<Scope | undefined>());

trackAgents(() => scopes.getStore()?.agent);
trackRunningCode(() => scopes.getStore());

/** Inside an action, the call that it serves. */
export function currentCall(): Call | undefined {
  return scopes.getStore()?.call;
}
