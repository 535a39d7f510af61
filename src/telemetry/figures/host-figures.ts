// The figures that one host keeps for the doctor, by agent and action. They need no SDK and no backend.
import type { ActionHistory } from "../../wire/health/host-report.js";
import { now } from "../clock.js";
import { ActionSeries, type TimedCall } from "./action-series.js";

/** This many agents of a type have figures of their own. Further ones share theirs, so memory stays bounded. */
const AGENTS_APART = 8;
const TIDY_EVERY = 60_000;

type SeriesByAction = Map<string, ActionSeries>;

interface TypeFigures {
  byAgent: Map<string, SeriesByAction>;
  shared: SeriesByAction;
}

export class HostFigures {
  readonly #types = new Map<string, TypeFigures>();
  #tidyAt = 0;

  /** Counts a call that has just ended. Its action must be one that the type has, or callers could fill the memory. */
  add(type: string, call: TimedCall, backlog: number, failure: { error: unknown } | undefined): void {
    const at = now();
    if (at > this.#tidyAt) this.#tidy(at);
    const actions = this.#actionsOf(type, call.agent);
    let series = actions.get(call.action);
    if (!series) {
      series = new ActionSeries();
      actions.set(call.action, series);
    }
    series.add(call, at, backlog, failure);
  }

  histories(): ActionHistory[] {
    const at = now();
    this.#tidy(at);
    return [...this.#types].flatMap(([type, { byAgent, shared }]) =>
      [...byAgent, [undefined, shared] as const].flatMap(([agent, actions]) =>
        [...actions].map(([action, series]) => ({ type, action, agent, periods: series.periods(at) })),
      ),
    );
  }

  #actionsOf(type: string, agent: string): SeriesByAction {
    let figures = this.#types.get(type);
    if (!figures) {
      figures = { byAgent: new Map(), shared: new Map() };
      this.#types.set(type, figures);
    }
    const own = figures.byAgent.get(agent);
    if (own || figures.byAgent.size >= AGENTS_APART) return own ?? figures.shared;
    const actions: SeriesByAction = new Map();
    figures.byAgent.set(agent, actions);
    return actions;
  }

  #tidy(at: number): void {
    this.#tidyAt = at + TIDY_EVERY;
    for (const { byAgent, shared } of this.#types.values()) {
      for (const actions of [shared, ...byAgent.values()]) {
        for (const [action, series] of actions) if (series.isOver(at)) actions.delete(action);
      }
      for (const [agent, actions] of byAgent) if (actions.size === 0) byAgent.delete(agent);
    }
  }
}
