// An action takes a list of arguments, and a tool one object. This gives the object's schema, and the way back to the
// list.
import type { ActionDescription } from "../agent/description.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { invalid } from "../wire/option-checks.js";
import { type JsonSchema, nested, ownKeywords } from "./schema-nesting.js";
import { MAX_NAME_LENGTH, plainName } from "./tool-names.js";

/** The JSON Schema of a tool's input. */
export type ObjectSchema = JsonSchema & { type: "object"; properties: Record<string, JsonSchema>; required?: string[] };

/** How a tool takes its input. */
export interface ToolInput {
  inputSchema: ObjectSchema;
  /** The action's arguments, and the agent's key if the tool takes one. It throws if the input can't be those. */
  read(input: unknown): { args: unknown[]; key?: string };
  /** Rewords the agent's refusal of the arguments with the names that the model knows. Other errors stay as they are. */
  explain(error: unknown): unknown;
}

/** What the two forms of input differ in. */
interface InputForm {
  schema: ObjectSchema;
  argsOf(input: Record<string, unknown>): unknown[];
  /** The name of an argument in the input. It is empty for one that is the input. */
  nameOf(index: number): string | undefined;
}

/** Leaves room for the number that tells two equal names apart. */
const MAX_ARGUMENT_NAME = MAX_NAME_LENGTH - 4;

/** The input of `tool`, which calls an action of an agent of `type`. With `keyed` it also takes that agent's key. */
export function toolInput(tool: string, type: string, action: ActionDescription, keyed = false): ToolInput {
  const [first, ...others] = action.input ?? [];
  const isWhole = first && others.length === 0 && ownKeywords(first).type === "object";
  const { schema, argsOf, nameOf } = isWhole ? wholeForm(first, keyed) : namedForm(tool, action);
  const keyName = unusedName("key", Object.keys(schema.properties));
  const refusal = `${type}/${action.name} refused its arguments.`;
  return {
    inputSchema: keyed ? withKey(schema, keyName, type) : schema,
    read(given) {
      const input = objectOf(tool, given);
      if (!keyed) return { args: argsOf(input) };
      const { [keyName]: key, ...rest } = input;
      if (typeof key === "string" && key !== "") return { args: argsOf(rest), key };
      throw invalid(`${tool} needs ${quote(keyName)}: the text that says which ${type} to call.`);
    },
    explain(error) {
      if (!hasCode(error, "INVALID_ARGUMENT") || !error.message.startsWith(refusal)) return error;
      const rename = (whole: string, index: string, next: string) => {
        const name = nameOf(Number(index));
        if (name === undefined) return whole;
        return name === "" && next === "." ? "" : `${name || "input"}${next}`;
      };
      const problems = error.message.slice(refusal.length).replace(/args\[(\d+)\]([.:[])/g, rename);
      return new LyceumError("INVALID_ARGUMENT", `${tool} refused its input.${problems}`, { cause: error });
    },
  };
}

/** The one argument is the input. */
function wholeForm(document: JsonSchema, keyed: boolean): InputForm {
  // A schema that refers to itself must go on meaning the argument, without the key.
  const { schema, definitions } = keyed ? nested(document, "input") : { schema: ownKeywords(document) };
  return {
    schema: { type: "object", properties: {}, ...schema, ...withDefinitions(definitions) },
    argsOf: (input) => [input],
    nameOf: () => "",
  };
}

/** Each argument is a property of the input. */
function namedForm(tool: string, { input = [], parameters = [] }: ActionDescription): InputForm {
  const names: string[] = [];
  const properties: ObjectSchema["properties"] = {};
  const definitions: JsonSchema = {};
  for (const [index, document] of input.entries()) {
    const name = unusedName(argumentName(document.title, parameters[index]?.name) ?? `arg${index}`, names);
    const part = nested(document, name);
    names.push(name);
    properties[name] = part.schema;
    Object.assign(definitions, part.definitions);
  }
  const required = names.filter(
    (name, index) => !(parameters[index]?.optional || "default" in (properties[name] ?? {})),
  );
  return {
    schema: { type: "object", properties, required, additionalProperties: false, ...withDefinitions(definitions) },
    argsOf(given) {
      const unknown = Object.keys(given).find((key) => !names.includes(key));
      if (unknown !== undefined) {
        throw invalid(`${tool} has no argument ${quote(unknown)}. It takes: ${names.join(", ") || "none"}.`);
      }
      const args = names.map((name) => (Object.hasOwn(given, name) ? given[name] : undefined));
      return args.slice(0, args.findLastIndex((value) => value !== undefined) + 1);
    },
    nameOf: (index) => names[index],
  };
}

/** A title that looks like a variable was meant as the name. Any other is a label, and only better than nothing. */
function argumentName(title: unknown, parameter: string | undefined): string | undefined {
  const label = typeof title === "string" ? title : "";
  const choices = /^[a-z]\w*$/.test(label) ? [label] : [parameter ?? "", label];
  const names = choices.map((choice) => plainName(choice).replace(/^[\d_-]+|_+$/g, ""));
  return names.find(Boolean)?.slice(0, MAX_ARGUMENT_NAME);
}

function unusedName(wanted: string, taken: string[]): string {
  let name = wanted;
  for (let count = 2; taken.includes(name); count++) name = `${wanted}_${count}`;
  return name;
}

function withDefinitions($defs: JsonSchema = {}): JsonSchema {
  return Object.keys($defs).length > 0 ? { $defs } : {};
}

function withKey(schema: ObjectSchema, name: string, type: string): ObjectSchema {
  const key = { type: "string", minLength: 1, description: `Which ${type} to call. Each has its own state.` };
  return { ...schema, properties: { [name]: key, ...schema.properties }, required: [name, ...(schema.required ?? [])] };
}

/** Some providers give the input as JSON text, which is empty for a tool that takes nothing. */
export function objectOf(tool: string, given: unknown): Record<string, unknown> {
  let input = given ?? {};
  try {
    if (typeof given === "string") input = JSON.parse(given || "{}");
  } catch {
    throw invalid(`The input of ${tool} is not valid JSON. Give one object that fits its schema.`);
  }
  if (typeof input === "object" && input !== null && !Array.isArray(input)) return input as Record<string, unknown>;
  throw invalid(`The input of ${tool} must be one object that fits its schema.`);
}
