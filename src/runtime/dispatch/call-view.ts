// What `currentCall()` gives to an action: a view of its call that shows nothing of the framework's own.
import type { Handle } from "../../agent/handle.js";
import type { Call } from "../../agent/scope.js";
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";

interface ViewedCall {
  readonly incoming: IncomingCall;
  readonly signal: AbortSignal;
}

/** Gives handles by id. */
export interface HandleSource {
  handle(id: string): Handle;
}

export class CallView implements Call {
  readonly id: string;
  readonly source: string;
  readonly deadline: number | undefined;
  readonly #call: ViewedCall;
  readonly #handles: HandleSource;

  constructor(call: ViewedCall, handles: HandleSource) {
    this.id = call.incoming.id;
    this.source = call.incoming.source;
    this.deadline = call.incoming.deadline;
    this.#call = call;
    this.#handles = handles;
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get sourceHandle() {
    const { source } = this.#call.incoming.terms;
    return source === undefined ? undefined : this.#handles.handle(source);
  }
}
