// Reads an agent's class and instance: its type and capabilities, and which of its fields are actions, background work
// and state.
import type { Profile } from "../exchange/registry/agent-record.js";
import { parameterNames } from "../modules/parameter-names.js";
import { LyceumError, quote } from "../wire/errors.js";
import { checkName } from "../wire/option-checks.js";
import { Agent, type AgentClass, type AgentServices, type AgentTraits, bindingOf } from "./agent.js";
import { blameArguments, checkCapabilitiesAreStatic, checkFieldsAreSet, missingArguments } from "./class-checks.js";
import { watchConstruction } from "./construction.js";
import type { ActionDescription, Description } from "./description.js";
import { type Background, type Callable, MEMBER } from "./members.js";
import { isOptional, jsonSchemaOf, type Schema } from "./schema.js";
import type { StateCell } from "./state.js";

/** The hidden action that has an agent look at its durable tasks. */
export const WAKE = "$wake";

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

/** A profile with more capabilities. */
export function withCapabilities(profile: Profile, added: readonly string[]): Profile {
  return added.length === 0 ? profile : { ...profile, capabilities: [...new Set([...profile.capabilities, ...added])] };
}

function membersOf(agent: Agent): [key: string, member: Callable | Background | StateCell][] {
  return Object.entries(Object.getOwnPropertyDescriptors(agent)).flatMap(([key, { value }]) => {
    return value?.[MEMBER] ? [[key, value[MEMBER]]] : [];
  });
}

function describeInput({ kind, run }: Callable, input: readonly Schema[]): Partial<ActionDescription> {
  // A task's function gets its job first.
  const names = parameterNames(run).slice(kind === "task" ? 1 : 0);
  const parameters = input.map((schema, index) => ({
    ...(names[index] !== undefined && { name: names[index] }),
    ...(isOptional(schema) && { optional: true }),
  }));
  return { input: input.map(jsonSchemaOf), parameters };
}

/** The members of one agent, found among its own fields. Nothing else can be reached from outside. */
export class AgentDefinition {
  /** By the field's name, and also by the `name` option if there is one. */
  readonly actions = new Map<string, NamedAction>();
  readonly background: [name: string, member: Background][] = [];
  readonly cells: [name: string, cell: StateCell][] = [];

  #profile: Profile;

  /** `missing` says that the constructor got fewer arguments than it names. */
  constructor(
    readonly agent: Agent,
    private readonly missing?: string,
  ) {
    if (!bindingOf(agent)) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        "Only a class that extends Agent, or an instance of one, can be launched.",
      );
    }
    this.#profile = profileOf(agent.constructor as AgentClass);
    for (const hook of ["onStart", "onStop"] as const) {
      if (typeof agent[hook] !== "function") throw this.#badName(hook, "that is the name of a hook", "a field");
    }
    for (const [key, member] of membersOf(agent)) {
      if (member.kind === "state") this.cells.push([key, member]);
      else if (member.kind === "action" || member.kind === "task") this.#addAction(key, member);
      else this.background.push([key, member as Background]);
    }
  }

  /** Makes an agent of a class. A loop, timer or event that is not a public field would never run, and is refused. */
  static of(Class: AgentClass, args: unknown[]): AgentDefinition {
    const missing = missingArguments(Class, profileOf(Class).type, args.length);
    const { agent, members } = watchConstruction(() => {
      try {
        return new Class(...args);
      } catch (error) {
        throw blameArguments(error, missing);
      }
    });
    if (missing !== undefined && args.length === 0) checkFieldsAreSet(agent, missing);
    const definition = new AgentDefinition(agent, missing);
    const hidden = (members as Background[]).find(
      (each) => !definition.background.some(([, member]) => member === each),
    );
    // In a subclass it may be a base class's field that has been overridden.
    if (!hidden || isAgentClass(Object.getPrototypeOf(Object.getPrototypeOf(Class)))) return definition;
    const message = `${definition.profile.type} made a ${hidden.kind}() that is not in a public field of its own, so it would never run. Put it in one, with no #: no handle can reach it there either.`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }

  get profile(): Profile {
    return this.#profile;
  }

  /** Adds the capabilities that a launch gives to those of the class. */
  addCapabilities(capabilities: readonly string[] = []): void {
    this.#profile = withCapabilities(this.#profile, capabilities);
    checkCapabilitiesAreStatic(this.agent, this.#profile.type, this.#profile.capabilities);
  }

  /** Connects the agent to whatever runs it. Gives the shutdown that the agent asked for before its launch, if any. */
  bind(services: AgentServices) {
    const binding = bindingOf(this.agent) as NonNullable<ReturnType<typeof bindingOf>>;
    if (binding.services) {
      const message = `This ${this.profile.type} has been launched before, and an instance runs once. Launch its class, or a new instance.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    binding.services = services;
    for (const [key, { member }] of this.actions) {
      if (member.kind === "task") member.start = (args) => services.self().$call(key, ...args);
    }
    for (const [key] of this.cells) this.#forbidAssignment(key);
    return binding.shutdown;
  }

  /** Runs `onStart`. A member that it makes comes too late to be served, run or stored, so that fails the start. */
  async start(): Promise<void> {
    const { agent } = this;
    if (agent.onStart === Agent.prototype.onStart) return;
    const before = new Set(membersOf(agent).map(([, member]) => member));
    try {
      await agent.onStart();
    } catch (error) {
      throw blameArguments(error, this.missing);
    }
    const [key] = membersOf(agent).find(([, member]) => !before.has(member)) ?? [];
    if (key === undefined) return;
    const message = `${this.profile.type} makes its member ${quote(key)} in onStart, which is too late. Declare it as a field, or in the constructor.`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }

  get hasDurableTasks(): boolean {
    for (const { member } of this.actions.values()) if (member.durable) return true;
    return false;
  }

  /** Adds the action `WAKE`. It is no control, since it must be able to wait in a mailbox. */
  onWake(run: () => unknown): void {
    this.actions.set(WAKE, { name: WAKE, member: { kind: "action", run } });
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
        ...(member.input && describeInput(member, member.input)),
      };
    });
    return { id, type, ...(description !== undefined && { description }), capabilities, actions };
  }

  #distinctActions(): NamedAction[] {
    return [...new Set(this.actions.values())].filter(({ name }) => name !== WAKE);
  }

  #addAction(key: string, member: Callable): void {
    const action = { name: member.name ?? key, member };
    for (const name of new Set([key, action.name])) {
      const reserved = name === "then" || name === "toJSON" || name.startsWith("$") || name in Agent.prototype;
      if (reserved) throw this.#badName(name, "handles and agents use that name themselves");
      if (this.actions.has(name)) throw this.#badName(name, "another action has that name");
      this.actions.set(name, action);
    }
  }

  #badName(name: string, why: string, what = "an action"): LyceumError {
    const message = `${this.profile.type} can't have ${what} named ${quote(name)}: ${why}. Rename it.`;
    return new LyceumError("INVALID_ARGUMENT", message);
  }

  /** `this.count = 1` in place of `this.count.value = 1` would seem to work, and store nothing. */
  #forbidAssignment(key: string): void {
    const field = Reflect.get(this.agent, key);
    Reflect.defineProperty(this.agent, key, {
      get: () => field,
      set: () => {
        const message = `${this.profile.type} assigned to its state field ${quote(key)}, which would store nothing. Assign to this.${key}.value instead.`;
        throw new LyceumError("INVALID_ARGUMENT", message);
      },
    });
  }
}
