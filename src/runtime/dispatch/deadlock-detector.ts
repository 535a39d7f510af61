import type { Mail } from "../../exchange/inbound/mailbox.js";
import { asControl } from "../../handle/handle-proxy.js";
import type { ChainLink } from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { failed } from "../../wire/outcome.js";
import type { AgentRun } from "../agent-run.js";
import { findDeadlock, type Wait } from "./deadlock-search.js";
import type { Execution } from "./execution.js";

/** A call that is not awaited looks like one that is, so its maker gets this long to end. */
const FIRST_CHECK = 500;
const LATER_CHECKS = 1500;
const MAX_WAITS = 500;
const MAX_AGENTS = 64;

/** A wait here, with the way to end it. */
interface LocalWait {
  wait: Wait;
  fail(error: LyceumError): unknown;
}

/** Looks for deadlocks while calls wait here that other calls wait for, and fails one call of each. */
export class DeadlockDetector {
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly runtime: AgentRun) {
    runtime.signal.addEventListener("abort", () => clearTimeout(this.#timer), { once: true });
  }

  suspect(delay = FIRST_CHECK): void {
    if (this.runtime.signal.aborted) return;
    this.#timer ??= setTimeout(() => this.runtime.detached(() => this.#check()), delay).unref();
  }

  /** What waits here, for another agent's search. */
  async waits(): Promise<Wait[]> {
    return (await this.#localWaits()).map(({ wait }) => wait);
  }

  async #check(): Promise<void> {
    const { dispatcher, id } = this.runtime;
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
    const { id, caller } = this.runtime;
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
    const { runtime } = this;
    const { dispatcher, id: agent, type } = runtime;
    const mail: Mail[] = dispatcher.isBlocked ? await dispatcher.intake.peek() : [];
    const found: LocalWait[] = [];
    const add = (call: Mail | Execution["incoming"], wait: Pick<Wait, "on" | "what">, fail: LocalWait["fail"]) => {
      const { chain } = call.terms;
      if (!chain || found.length >= MAX_WAITS) return;
      found.push({ wait: { agent, call: call.id, method: `${type}/${call.action}`, chain, ...wait }, fail });
    };
    if (dispatcher.isBlocked) {
      const starting = runtime.chores.find(({ waiter }) => waiter);
      const on = starting ? [starting.id] : [...dispatcher.running].map(({ id }) => id);
      const wait = { on, what: starting ? ("start" as const) : ("slot" as const) };
      for (const execution of dispatcher.queued()) {
        add(execution.incoming, wait, (error) => execution.phase === "queued" && dispatcher.remove(execution, error));
      }
      for (const call of mail) add(call, wait, (error) => dispatcher.intake.refuse(call, error));
    }
    if (runtime.hasLedger && runtime.ledger.holders.size > 0) {
      const wait = { on: [...runtime.ledger.holders].map(({ id }) => id), what: "commit" as const };
      for (const { incoming } of runtime.ledger.committing) {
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
