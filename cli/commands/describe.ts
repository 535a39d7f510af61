// `lyceum describe`: prints an agent's type, capabilities and actions.
import { parseArgs } from "node:util";
import { harmless, screenOf } from "../../collector/report/text.js";
import type { Description } from "../../src/agent/description.js";
import { CONNECTION_USAGE } from "../connection.js";
import { agentIn, connected, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { harmlessLines, print, printJson } from "../live/output.js";

export const usage = `Usage: lyceum describe ID [options]

Shows a running agent's type, capabilities and actions. An action with "input" schemas
shows its arguments; any other shows (…).

  --timeout TIME  How long to wait for the agent (5s)
  --json          Print what $describe() gives, with the whole JSON Schemas

${CONNECTION_USAGE}`;

const MAX_DEPTH = 3;

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parseArgs({ args, options: WAITING_FLAGS, allowPositionals: true });
  const id = agentIn(positionals);
  const timeout = timeoutIn(flags.timeout ?? "5s");
  const description = await connected(flags, (caller) => caller.handle(id).$with({ timeout }).$describe());
  await (flags.json ? printJson({ version: 1, ...description }) : print(linesOf(description).join("\n")));
  return 0;
}

function linesOf({ id, type, description, capabilities, actions }: Description): string[] {
  const { paint } = screenOf();
  const lines = [`${paint("bold", harmless(id))} (${harmless(type)})`];
  if (description) lines.push(harmlessLines(description));
  if (capabilities.length > 0) lines.push(`Capabilities: ${harmless(capabilities.join(", "))}`);
  lines.push("", actions.length > 0 ? "Actions:" : "It has no actions.");
  for (const { name, kind, description, input, parameters } of actions) {
    const listed = input?.map((schema, index) => {
      const { name: label, optional } = parameters?.[index] ?? {};
      return `${label ? `${label}${optional ? "?" : ""}: ` : ""}${typeOf(schema, 0)}`;
    });
    const mark = kind === "action" ? "" : `  ${paint("cyan", harmless(kind))}`;
    lines.push(`  ${paint("bold", harmless(name))}(${harmless(listed?.join(", ") ?? "…")})${mark}`);
    if (description) lines.push(harmlessLines(description).replace(/^/gm, "      "));
  }
  return lines;
}

/** A JSON Schema in short, as TypeScript would write it. */
function typeOf(schema: unknown, depth: number): string {
  if (typeof schema !== "object" || schema === null) return "any";
  if (depth > MAX_DEPTH) return "…";
  const { type, enum: values, anyOf, oneOf, items, properties, required } = schema as Record<string, unknown>;
  const choices = anyOf ?? oneOf;
  if ("const" in schema) return JSON.stringify(schema.const);
  if (Array.isArray(values)) return values.map((value) => JSON.stringify(value)).join(" | ");
  if (Array.isArray(choices)) return choices.map((choice) => typeOf(choice, depth + 1)).join(" | ");
  if (type === "array") {
    const item = typeOf(items, depth + 1);
    return item.includes(" | ") ? `(${item})[]` : `${item}[]`;
  }
  if (typeof properties !== "object" || properties === null) return [type ?? "any"].flat().join(" | ");
  const fields = Object.entries(properties).map(([name, field]) => {
    return `${name}${Array.isArray(required) && required.includes(name) ? "" : "?"}: ${typeOf(field, depth + 1)}`;
  });
  return `{ ${fields.join(", ")} }`;
}
