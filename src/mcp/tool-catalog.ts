// The tools that a server offers. They come from the agents' descriptions, so they can change: an agent may start after
// the server, or be deployed with other actions. While an agent is offline, its last description is used.
import type { Description } from "../agent/description.js";
import { realTimers } from "../async/timers.js";
import { mcpReport } from "../telemetry/on-demand/mcp-trace.js";
import { defineTools, type ToolDefinition } from "../tools/tool-definitions.js";
import { warnOfGaps } from "../tools/tools-of.js";
import { LyceumError, quote } from "../wire/errors.js";
import type { OfferedAgent } from "./offered-agent.js";

/** How many milliseconds a description is used before its agent is asked again. */
const MAX_AGE = 2000;

export type OfferedTool = ToolDefinition<OfferedAgent & { description: Description }>;

export class ToolCatalog {
  #tools: OfferedTool[] = [];
  /** The latest description of each agent that has ever answered, with all of its actions. */
  readonly #descriptions = new Map<OfferedAgent, Description>();
  /** The latest request to each agent, and the `performance.now()` of its end. That is infinite while it is open. */
  readonly #requests = new Map<OfferedAgent, { answered: Promise<void>; at: number }>();
  #poll: NodeJS.Timeout | undefined;

  constructor(
    private readonly agents: OfferedAgent[],
    private readonly changed: () => void,
  ) {}

  /** Reads the descriptions, and refuses a chosen action that can't be a tool. An offline agent can't be checked. */
  async load(): Promise<void> {
    await this.list();
    for (const agent of this.agents) {
      const fault = this.#faultOf(agent);
      if (fault) throw new LyceumError("INVALID_ARGUMENT", fault);
    }
    for (const agent of this.agents) if (!this.#descriptions.has(agent)) mcpReport.notDescribed(agent.id);
  }

  /** Keeps asking the agents that have never answered, since a client lists tools again only when it is told to. */
  watch(): void {
    const ask = () => this.agents.filter((agent) => !this.#descriptions.has(agent)).map((agent) => this.#ask(agent));
    this.#poll = realTimers.setInterval(ask, MAX_AGE / 2).unref();
  }

  close(): void {
    realTimers.clearInterval(this.#poll);
  }

  /** What the agents say that they are for, as advice to the model. */
  get instructions(): string | undefined {
    const lines = [...this.#descriptions].flatMap(([{ name }, { type, description }]) =>
      description ? `${name ?? type}: ${description}` : [],
    );
    return [...new Set(lines)].sort().join("\n") || undefined;
  }

  async list(): Promise<OfferedTool[]> {
    await Promise.all(this.agents.map((agent) => this.#ask(agent)));
    return this.#tools;
  }

  /** A call waits only for its own agent's description, so that a blocked agent does not hold up the others. */
  async find(name: string): Promise<OfferedTool | undefined> {
    const known = () => this.#tools.find((tool) => tool.name === name);
    const tool = known();
    await (tool ? this.#ask(this.#agentOf(tool)) : this.list());
    return known();
  }

  #agentOf({ source }: OfferedTool): OfferedAgent {
    return this.agents.find(({ id, name }) => id === source.id && name === source.name) as OfferedAgent;
  }

  #ask(agent: OfferedAgent): Promise<void> {
    const last = this.#requests.get(agent);
    if (last && performance.now() - last.at < MAX_AGE) return last.answered;
    const request = { answered: Promise.resolve(), at: Number.POSITIVE_INFINITY };
    request.answered = agent
      .describe()
      .then((description) => this.#learn(agent, description))
      .catch((error) => mcpReport.describeFailed(agent.id, error))
      .finally(() => {
        request.at = performance.now();
      });
    this.#requests.set(agent, request);
    return request.answered;
  }

  #learn(agent: OfferedAgent, description: Description): void {
    // The members of a group differ in their ids.
    const textOf = (each?: Description) => JSON.stringify({ ...each, id: undefined });
    if (textOf(description) === textOf(this.#descriptions.get(agent))) return;
    this.#descriptions.set(agent, description);
    const sources = this.agents.flatMap((each) => {
      const whole = this.#descriptions.get(each);
      const actions = whole?.actions.filter(({ name }) => each.actions?.includes(name) ?? true) ?? [];
      return whole ? { ...each, description: { ...whole, actions } } : [];
    });
    this.#tools = defineTools(sources);
    const isItsOwn = ({ id }: { id: string }) => id === agent.id;
    warnOfGaps(
      sources.filter(isItsOwn),
      this.#tools.filter(({ source }) => isItsOwn(source)),
    );
    this.changed();
  }

  #faultOf(agent: OfferedAgent): string | undefined {
    const names = this.#descriptions.get(agent)?.actions.map(({ name }) => name);
    const offered = this.#tools.filter((tool) => this.#agentOf(tool) === agent).map(({ action }) => action.name);
    const missing = agent.actions?.find((name) => !offered.includes(name));
    if (!names || missing === undefined) return undefined;
    return names.includes(missing)
      ? `The action ${quote(missing)} of ${quote(agent.id)} has no input schemas, so it can't be a tool. Declare them, or input: [] if it takes nothing.`
      : `${quote(agent.id)} has no action ${quote(missing)}. It has: ${names.join(", ")}.`;
  }
}
