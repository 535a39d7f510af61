// Lists the calls that an agent is waiting for, for inspection and for the search for deadlocks.
import { realTimers } from "../../async/timers.js";
import { traceIdIn } from "../../wire/envelope.js";
import type { OutgoingCall, Stage } from "./outgoing-call.js";

/** A call as its caller knows it. */
export interface AwaitedCall {
  id: string;
  /** The agent that it is for. */
  agent: string;
  action: string;
  phase: "unsent" | "sent" | "mailbox";
  /** Milliseconds since it was made. */
  age: number;
  parent: string | undefined;
  traceId: string | undefined;
}

const PHASES: Record<Stage["at"], AwaitedCall["phase"]> = {
  waiting: "unsent",
  storing: "unsent",
  mailbox: "mailbox",
  direct: "sent",
  taken: "sent",
  settled: "sent",
};

/** The open calls to each agent. */
interface Routers {
  values(): Iterable<{ readonly id: string; openCalls(): Iterable<OutgoingCall> }>;
}

type CallsBySource = Map<string, [target: string, call: OutgoingCall][]>;

/** One manager's open calls, by the agent that made them. */
export class AwaitedCalls {
  /** Kept for one turn of the event loop: many agents of a process are asked together, and one pass serves them all. */
  #bySource: CallsBySource | undefined;

  constructor(
    private readonly managerName: string,
    private readonly routers: Routers,
  ) {}

  /** The oldest calls that this agent has made and that have not settled. */
  of(source: string, most: number): AwaitedCall[] {
    const oldest = (this.#group().get(source) ?? []).sort(([, a], [, b]) => a.number - b.number).slice(0, most);
    const now = Date.now();
    return oldest.map(([agent, { number, action, terms, stage, headers, madeAt }]) => ({
      id: terms.id ?? `${this.managerName}-${number}`,
      agent,
      action,
      phase: PHASES[stage.at],
      age: now - madeAt,
      parent: terms.parent,
      traceId: traceIdIn(headers),
    }));
  }

  #group(): CallsBySource {
    if (this.#bySource) return this.#bySource;
    const calls: CallsBySource = new Map();
    for (const router of this.routers.values()) {
      for (const call of router.openCalls()) {
        const { source } = call.terms;
        // "$waits" is the search for deadlocks itself. None of the agent's own code waits for it.
        if (source === undefined || call.action === "$waits") continue;
        if (!calls.has(source)) calls.set(source, []);
        calls.get(source)?.push([router.id, call]);
      }
    }
    this.#bySource = calls;
    realTimers.setImmediate(() => {
      this.#bySource = undefined;
    });
    return calls;
  }
}
