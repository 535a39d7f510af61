// Finds calls that wait for each other in a circle, across agents, and fails one call of each circle.
//
// A call that others wait for carries a "chain": the list of those calls. When such a call has to wait here, this agent
// asks the agents in the chain what waits there, and deadlock-search.ts looks for a circle in the answers.
import type { IncomingCall } from "../../exchange/inbound/incoming-call.js";
import type { Caller } from "../../handle/caller.js";
import { asControl } from "../../handle/handle-proxy.js";
import type { ChainLink } from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { Lazy } from "../lazy.js";
import { outsideAnyCall, type RunContext } from "../run-context.js";
import type { Persistence } from "../state/persistence.js";
import { findDeadlock, type Wait } from "./deadlock-search.js";
import type { Dispatcher } from "./dispatcher.js";
import type { MailboxReader } from "./mailbox-reader.js";

/** A call that nobody awaits has a chain too. This delay lets the call that made it end, which breaks the circle. */
const FIRST_CHECK = 500;
const LATER_CHECKS = 1500;
const MAX_WAITS = 500;
const MAX_AGENTS = 64;

/** A wait here, with the way to end it. */
interface LocalWait {
  wait: Wait;
  fail(error: LyceumError): unknown;
}

/** The places where a call can wait at an agent, and the way to ask other agents. */
interface DetectorPeers {
  caller: Pick<Caller, "call">;
  dispatcher: Pick<Dispatcher, "isBlocked" | "hasMail" | "running" | "queued" | "remove">;
  mailboxReader: Lazy<MailboxReader>;
  persistence: Lazy<Persistence>;
  onStartId(): string | undefined;
}

export class DeadlockDetector {
  /** Set from a suspicion until its check has ended. */
  #timer: NodeJS.Timeout | undefined;
  readonly #cancelCheck = () => clearTimeout(this.#timer);

  constructor(
    private readonly context: Pick<RunContext, "id" | "type" | "signal">,
    private readonly peers: DetectorPeers,
  ) {}

  /** Checks for a deadlock after a delay, and again for as long as calls wait here. */
  suspect(delay = FIRST_CHECK): void {
    const { id, signal } = this.context;
    if (signal.aborted || this.#timer) return;
    this.#timer = setTimeout(() => outsideAnyCall(id, () => this.#check()), delay).unref();
    signal.addEventListener("abort", this.#cancelCheck, { once: true });
  }

  /** What waits here, for another agent's search. */
  async waits(): Promise<Wait[]> {
    return (await this.#localWaits()).map(({ wait }) => wait);
  }

  async #check(): Promise<void> {
    const { id } = this.context;
    const { dispatcher } = this.peers;
    let again = true;
    try {
      const local = await this.#localWaits();
      again = local.length > 0 || (dispatcher.isBlocked && dispatcher.hasMail);
      for (let waits = await this.#gather(local.map(({ wait }) => wait)); ; ) {
        const deadlock = findDeadlock(waits);
        if (!deadlock) break;
        // Every agent in the cycle picks the same call, and only its own agent fails it.
        const victim = local.find(({ wait }) => wait === deadlock.victim && wait.agent === id);
        await victim?.fail(cycleError(deadlock.cycle));
        waits = waits.filter((wait) => wait !== deadlock.victim);
      }
    } catch {
      // The mailbox could not be read, and the next check tries again.
    }
    this.#timer = undefined;
    if (again) this.suspect(LATER_CHECKS);
  }

  /** The chains name the agents that wait for this one. Following them goes round any cycle. */
  async #gather(own: Wait[]): Promise<Wait[]> {
    const { id } = this.context;
    const { caller } = this.peers;
    const waits = [...own];
    const asked = new Set([id]);
    for (const wait of waits) {
      const agents = [...new Set(wait.chain.map(([agent]) => agent))].filter((agent) => !asked.has(agent));
      if (asked.size + agents.length > MAX_AGENTS) break;
      for (const agent of agents) asked.add(agent);
      const ask = (agent: string) => caller.call(agent, undefined, "$waits", [], asControl({ timeout: 1000 }));
      for (const answer of await Promise.allSettled(agents.map(ask))) {
        if (answer.status === "fulfilled" && Array.isArray(answer.value)) waits.push(...answer.value);
      }
    }
    return waits;
  }

  async #localWaits(): Promise<LocalWait[]> {
    const { id: agent, type } = this.context;
    const { dispatcher, mailboxReader, persistence } = this.peers;
    const mail = (dispatcher.isBlocked && (await mailboxReader.ifMade?.peek())) || [];
    const found: LocalWait[] = [];
    const add = (call: IncomingCall, wait: Pick<Wait, "on" | "what">, fail: LocalWait["fail"]) => {
      const { chain } = call.terms;
      if (!chain || found.length >= MAX_WAITS) return;
      found.push({ wait: { agent, call: call.id, method: `${type}/${call.action}`, chain, ...wait }, fail });
    };
    if (dispatcher.isBlocked) {
      const starting = this.peers.onStartId();
      const on = starting ? [starting] : [...dispatcher.running].map(({ id }) => id);
      const wait = { on, what: starting ? ("start" as const) : ("slot" as const) };
      for (const execution of dispatcher.queued()) {
        add(execution.incoming, wait, (error) => execution.phase === "queued" && dispatcher.remove(execution, error));
      }
      for (const call of mail) add(call, wait, (error) => mailboxReader.get().refuse(call, error));
    }
    const { committer, holders } = persistence.ifMade ?? {};
    if (committer && holders?.size) {
      const wait = { on: holders.ids, what: "commit" as const };
      for (const { incoming } of committer.committing) {
        if (incoming.replier) add(incoming, wait, (error) => incoming.answer(failed(error)));
      }
    }
    return found;
  }
}

const FIXES: Record<Wait["what"], string> = {
  slot: "Raise maxConcurrency, or use $send for a call that need not be awaited.",
  start: "Move one of the calls out of onStart, or use $send.",
  commit:
    "Its action has run, and its changes will be stored. In a durable call, use the state after the calls to other agents.",
};

function cycleError(cycle: Wait[]): LyceumError {
  const name = ([agent, , method]: ChainLink) => `${method} (${JSON.stringify(agent)})`;
  const chains = cycle.map(({ chain, agent, call, method }) =>
    [...chain, [agent, call, method] as ChainLink].map(name).join(" → "),
  );
  const fix = FIXES[(cycle[0] as Wait).what];
  return new LyceumError(
    "CALL_CYCLE",
    `These calls wait for each other, so none can go on: ${chains.join("; ")}. ${fix}`,
  );
}
