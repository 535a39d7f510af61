// The keyed agents of one type that a host has active. It stops those that are idle, and finds room for new ones.
import { inCleanContext } from "../../async/clean-context.js";
import { realTimers } from "../../async/timers.js";
import { keyedReport } from "../../telemetry/on-demand/keyed-trace.js";
import type { KeyedAgent } from "./keyed-agent.js";
import type { ServePlan } from "./serve-plan.js";

/** Idle agents are looked for four times in each idle period, but within these bounds. */
const LOOK_EVERY = { least: 5, most: 1000 };
/** At most this many stops begin at one look, so that calls get their turn between them. */
const STOPS_AT_ONCE = 200;

export class ActiveAgents {
  /** With `maxAgents`, the one whose last work is longest ago comes first. */
  readonly #byId = new Map<string, KeyedAgent>();
  /** Those that had work at the last look. A task can end at any time between two looks. */
  #working = new Set<KeyedAgent>();
  #stopping = 0;
  #timer: NodeJS.Timeout | undefined;

  /** `mayHaveRoom` is called after each look. */
  constructor(
    private readonly plan: Pick<ServePlan, "idle" | "always" | "maxAgents">,
    private readonly mayHaveRoom: () => void,
  ) {}

  /** Agents that are starting or stopping count too. */
  get isFull(): boolean {
    return this.#byId.size >= this.plan.maxAgents;
  }

  get all(): KeyedAgent[] {
    return [...this.#byId.values()];
  }

  get(id: string): KeyedAgent | undefined {
    return this.#byId.get(id);
  }

  add(agent: KeyedAgent): void {
    this.#byId.set(agent.id, agent);
    const interval = Math.min(Math.max(this.plan.idle / 4, LOOK_EVERY.least), LOOK_EVERY.most);
    this.#timer ??= inCleanContext(() => realTimers.setInterval(() => this.#look(), interval).unref());
  }

  delete(agent: KeyedAgent): void {
    this.#byId.delete(agent.id);
    if (this.#byId.size > 0) return;
    realTimers.clearInterval(this.#timer);
    this.#timer = undefined;
    this.#working.clear();
  }

  /** Moves an agent to the end of the order in which agents make room. */
  used(agent: KeyedAgent): void {
    if (Number.isFinite(this.plan.maxAgents) && this.#byId.delete(agent.id)) this.#byId.set(agent.id, agent);
  }

  /** The agent that should make room, unless all have work. */
  get longestIdle(): KeyedAgent | undefined {
    for (const agent of this.#byId.values()) if (agent.isIdle && !this.plan.always.has(agent.id)) return agent;
    return undefined;
  }

  #look(): void {
    const working = new Set<KeyedAgent>();
    for (const agent of this.#byId.values()) if (!agent.isIdle) working.add(agent);
    for (const agent of this.#working) if (!working.has(agent)) agent.hadWork();
    this.#working = working;
    this.#stopIdle();
    this.mayHaveRoom();
  }

  #stopIdle(): void {
    const { idle, always } = this.plan;
    const before = performance.now() - idle;
    for (const agent of this.#byId.values()) {
      if (this.#stopping >= STOPS_AT_ONCE) return;
      if (agent.lastWorkAt > before || this.#working.has(agent) || !agent.isIdle || always.has(agent.id)) continue;
      keyedReport.stopping(agent.id, "idle");
      this.#stopping++;
      void agent.stop("shutdown").then(() => {
        if (--this.#stopping === 0) this.#stopIdle();
      });
    }
  }
}
