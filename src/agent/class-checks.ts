// Notices mistakes in an agent's class or launch that would otherwise show only much later. None can be refused, since
// a working program may look the same. Each is a warning, once.
import { report } from "../telemetry/reports.js";
import { LyceumError, messageOf } from "../wire/errors.js";
import type { Agent, AgentClass } from "./agent.js";

/** The types of `Agent.from(() => …)` and of `class extends Agent`. Nobody chose them, so nobody searches by them. */
const NAMELESS_TYPES = ["Function", "Agent"];
/** The first class that was used under each type, until a second one has been reported. */
const classesByType = new Map<string, WeakRef<AgentClass> | "reported">();
const reportedForCapabilities = new WeakSet<object>();
const reportedForArguments = new WeakSet<object>();

/** Two classes of one type can't be told apart by `find` or by a pool. A minifier gives many the same name. */
export function checkTypeIsUnique(Class: AgentClass, type: string): void {
  const first = classesByType.get(type);
  if (first === "reported" || type.startsWith("lyceum.") || NAMELESS_TYPES.includes(type)) return;
  const other = first?.deref();
  if (other === Class) return;
  classesByType.set(type, other ? "reported" : new WeakRef(Class));
  if (other) report.sharedType(type);
}

/** `capabilities = […]` without `static` makes a field of the instance, which discovery does not read. */
export function checkCapabilitiesAreStatic(agent: Agent, type: string, published: readonly string[]): void {
  const field: unknown = Object.getOwnPropertyDescriptor(agent, "capabilities")?.value;
  if (!Array.isArray(field) || reportedForCapabilities.has(agent.constructor)) return;
  if (field.every((name) => typeof name !== "string" || published.includes(name))) return;
  reportedForCapabilities.add(agent.constructor);
  report.instanceCapabilities(type);
}

/** What to say if a class is given fewer arguments than its constructor names. They may all be optional. */
export function missingArguments(Class: AgentClass, type: string, given: number): string | undefined {
  let declaring = Class;
  while (declaring.length === 0 && Object.getPrototypeOf(declaring).prototype && !hasConstructor(declaring)) {
    declaring = Object.getPrototypeOf(declaring);
  }
  const { length } = declaring;
  if (given >= length) return undefined;
  return `The constructor of ${type} takes ${length} argument${length === 1 ? "" : "s"}, but the launch gave ${given || "none"}. Pass them as launch(${type}, { args: […] }), or with --args.`;
}

/** A missing argument shows as a TypeError, when something is read from it. */
export function blameArguments(error: unknown, missing: string | undefined): unknown {
  if (missing === undefined || (error as Error | undefined)?.name !== "TypeError") return error;
  return new LyceumError("INVALID_ARGUMENT", `${missing} It failed with: ${messageOf(error)}`, { cause: error });
}

/** A constructor that only keeps its arguments does not fail, but leaves fields undefined. */
export function checkFieldsAreSet(agent: Agent, missing: string): void {
  const fields = Object.entries(Object.getOwnPropertyDescriptors(agent));
  const [field] = fields.find(([, descriptor]) => descriptor.writable && descriptor.value === undefined) ?? [];
  if (field === undefined || reportedForArguments.has(agent.constructor)) return;
  reportedForArguments.add(agent.constructor);
  report.missingArguments(missing, field);
}

const withConstructor = new WeakMap<object, boolean>();

/** A class with no constructor of its own takes its base's arguments, and has the length 0 all the same. */
function hasConstructor(Class: AgentClass): boolean {
  if (!withConstructor.has(Class)) {
    withConstructor.set(Class, /\bconstructor\s*\((?!\s*\)\s*\{\s*super\(\.\.\.arguments)/.test(String(Class)));
  }
  return withConstructor.get(Class) === true;
}
