import type { Profile } from "../exchange/registry.js";
import { LyceumError, quote } from "../wire/errors.js";
import { checkName } from "../wire/limits.js";
import { Agent, type AgentClass, type AgentTraits, bindingOf, type Surroundings } from "./agent.js";
import { type Background, type Callable, MEMBER } from "./members.js";
import { jsonSchemaOf } from "./schema.js";
import type { Cell } from "./state.js";

/** What `$describe` gives. */
export interface Description {
  id: string;
  type: string;
  description?: string;
  capabilities: string[];
  actions: ActionDescription[];
}

/** One action in a description. */
export interface ActionDescription {
  name: string;
  kind: "action" | "stream" | "task";
  description?: string;
  /** A JSON Schema for each argument, if the action has `input`. */
  input?: Record<string, unknown>[];
}

/** An action with the name that spans give it. */
export interface NamedAction {
  name: string;
  member: Callable;
}

const profiles = new WeakMap<object, Profile>();

/** Whether this is a class that extends `Agent`, of any copy of the package. */
export function isAgentClass(value: unknown): value is AgentClass {
  return typeof value === "function" && "from" in value && typeof value.prototype?.self === "function";
}

/** The type, base types and capabilities of a class. */
export function profileOf(Class: AgentClass): Profile {
  let profile = profiles.get(Class);
  if (profile) return profile;
  const lineage = new Set<string>();
  const capabilities = new Set<string>();
  for (
    let at: AgentClass = Class;
    at === Class || isAgentClass(Object.getPrototypeOf(at));
    at = Object.getPrototypeOf(at)
  ) {
    const type = (Object.hasOwn(at, "type") ? at.type : undefined) ?? (at.name || (at === Class ? "Agent" : undefined));
    if (type !== undefined) checkName("An agent's type", type);
    if (type !== undefined) lineage.add(type);
    if (at.capabilities !== undefined && !Array.isArray(at.capabilities)) {
      throw new LyceumError("INVALID_ARGUMENT", `${at.name}.capabilities must be an array of names.`);
    }
    for (const capability of at.capabilities ?? []) {
      checkName("A capability", capability);
      capabilities.add(capability);
    }
  }
  profile = { type: [...lineage][0] as string, lineage: [...lineage], capabilities: [...capabilities] };
  profiles.set(Class, profile);
  return profile;
}

/** The members of one agent, found among its own fields. Nothing else can be reached from outside. */
export class Anatomy {
  readonly profile: Profile;
  readonly actions = new Map<string, NamedAction>();
  readonly background: [name: string, member: Background][] = [];
  readonly cells: [name: string, cell: Cell][] = [];

  constructor(readonly agent: Agent) {
    if (!bindingOf(agent)) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        "Only a class that extends Agent, or an instance of one, can be launched.",
      );
    }
    this.profile = profileOf(agent.constructor as AgentClass);
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(agent))) {
      const member: Callable | Background | Cell | undefined = value?.[MEMBER];
      if (member?.kind === "state") this.cells.push([key, member]);
      else if (member?.kind === "action" || member?.kind === "task") this.#addAction(key, member);
      else if (member) this.background.push([key, member as Background]);
    }
  }

  /** Gives the agent its runtime members. Gives back a shutdown that it asked for before. */
  bind(surroundings: Surroundings) {
    const binding = bindingOf(this.agent) as NonNullable<ReturnType<typeof bindingOf>>;
    if (binding.surroundings) {
      const message = `This ${this.profile.type} has been launched before, and an instance runs once. Launch its class, or a new instance.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    binding.surroundings = surroundings;
    for (const [key, { member }] of this.actions) {
      if (member.kind === "task") member.start = (args) => surroundings.self().$call(key, ...args);
    }
    return binding.shutdown;
  }

  /** The error for a call to something that is not an action. */
  unknownAction(id: string, name: string): LyceumError {
    const known = this.#distinctActions().map((action) => action.name);
    return new LyceumError(
      "UNKNOWN_ACTION",
      `Agent ${quote(id)} (${this.profile.type}) has no action ${quote(name)}. It has: ${known.join(", ") || "none"}. Only fields declared with action() or task() can be called.`,
    );
  }

  describe(id: string): Description {
    const { type, capabilities } = this.profile;
    const { description } = this.agent.constructor as AgentTraits;
    const actions = this.#distinctActions().map(({ name, member }): ActionDescription => {
      const streams = Object.prototype.toString.call(member.run) === "[object AsyncGeneratorFunction]";
      return {
        name,
        kind: streams ? "stream" : member.kind,
        ...(member.description !== undefined && { description: member.description }),
        ...(member.input && { input: member.input.map(jsonSchemaOf) }),
      };
    });
    return { id, type, ...(description !== undefined && { description }), capabilities, actions };
  }

  #distinctActions(): NamedAction[] {
    return [...new Set(this.actions.values())];
  }

  #addAction(key: string, member: Callable): void {
    const action = { name: member.name ?? key, member };
    for (const name of new Set([key, action.name])) {
      const reserved = name === "then" || name === "toJSON" || name.startsWith("$") || name in Agent.prototype;
      if (reserved || this.actions.has(name)) {
        const why = reserved ? "handles and agents use that name themselves" : "another action has that name";
        const message = `${this.profile.type} can't have an action named ${quote(name)}: ${why}. Rename it.`;
        throw new LyceumError("INVALID_ARGUMENT", message);
      }
      this.actions.set(name, action);
    }
  }
}
