// `toolsOf`: asks agents for their actions, and gives each as a tool that a model can call.
import type { HandleControls } from "../agent/handle.js";
import { isHandle, optionsOf } from "../handle/handle-proxy.js";
import { toolReport } from "../telemetry/on-demand/tool-trace.js";
import { quote } from "../wire/errors.js";
import { checkKeys, checkName, checkNumber, invalid } from "../wire/option-checks.js";
import { callTool, type HandleToolSource } from "./tool-call.js";
import { defineTools, type ToolDefinition, type ToolSource } from "./tool-definitions.js";
import type { ObjectSchema } from "./tool-input.js";
import type { Tool, ToolCallOptions, ToolHandles, ToolSchema, ToolsOptions } from "./types.js";

/** The keywords of a JSON Schema that say nothing of a value's form. */
const ANNOTATIONS = ["$schema", "title", "description", "default"];

/** A tool for each action of these agents that has `input` schemas. The agents must be online, or keyed. */
export async function toolsOf(handles: ToolHandles, options: ToolsOptions = {}): Promise<Tool[]> {
  if (isHandle(options)) throw invalid("toolsOf() takes several handles in one array: toolsOf([first, second]).");
  checkKeys("toolsOf()", options, ["onQuestion", "maxResultLength"]);
  const { onQuestion, maxResultLength } = options;
  checkNumber("maxResultLength", maxResultLength, 1);
  if (onQuestion !== undefined && typeof onQuestion !== "function") {
    throw invalid("onQuestion must be a function from a task's question to the reply.");
  }
  const described = await Promise.all(entriesOf(await handles).map(([name, handle]) => sourceOf(name, handle)));
  const sources = [...new Map(described.map((source) => [JSON.stringify([source.name, source.id]), source])).values()];
  const tools = defineTools(sources);
  warnOfGaps(sources, tools);
  return tools.map((tool) => ({
    name: tool.name,
    description: tool.description,
    inputSchema: asStandardSchema(tool.inputSchema),
    async execute(input?: unknown, call?: ToolCallOptions) {
      if (call instanceof AbortSignal)
        throw invalid("execute() takes the signal in an object: execute(input, { signal }).");
      return callTool(tool, input, { ...call, onQuestion, maxResultLength });
    },
  }));
}

/** Warns of each agent that gives no tool, and of each tool with an argument that a model can know nothing of. */
export function warnOfGaps(sources: ToolSource[], tools: ToolDefinition[]): void {
  for (const source of sources) if (!tools.some((tool) => tool.source === source)) toolReport.noTools(source.id);
  for (const { name, action } of tools) {
    if (action.input?.some(hasUndescribedPart)) toolReport.noSchema(name);
  }
}

/** Whether a schema, or a property or an item in it, allows any value. Zod gives such a schema for a date. */
function hasUndescribedPart(schema: unknown): boolean {
  if (typeof schema !== "object" || schema === null) return false;
  const { properties = {}, items } = schema as { properties?: object; items?: unknown };
  if (Object.keys(schema).every((key) => ANNOTATIONS.includes(key))) return true;
  return [...Object.values(properties), items].some(hasUndescribedPart);
}

function entriesOf(handles: unknown): [name: string | undefined, handle: unknown][] {
  if (isHandle(handles) || typeof handles !== "object" || handles === null) return [[undefined, handles]];
  if (handles instanceof Map) return [...handles];
  if (Symbol.iterator in handles) return [...(handles as Iterable<unknown>)].map((handle) => [undefined, handle]);
  const isRecord = [Object.prototype, null].includes(Object.getPrototypeOf(handles));
  return isRecord || Object.values(handles).some(isHandle) ? Object.entries(handles) : [[undefined, handles]];
}

async function sourceOf(name: string | undefined, given: unknown): Promise<HandleToolSource> {
  const handle = (await given) as HandleControls;
  if (name !== undefined) checkName("The name of a handle", name);
  if (!isHandle(handle)) {
    const which = name === undefined ? "It got something else" : `${quote(name)} is no handle`;
    throw invalid(`toolsOf() takes a handle, an array of handles, or an object of handles by name. ${which}.`);
  }
  if (optionsOf(handle).id !== undefined) {
    const fix = "Name each call instead: tool.execute(input, { id }).";
    throw invalid(`The handle of ${quote(handle.$id)} has a call id, so its tools would all repeat one answer. ${fix}`);
  }
  return { id: handle.$id, name, handle, description: await handle.$describe() };
}

function asStandardSchema(schema: ObjectSchema): ToolSchema {
  // A library may change the schema that it is given.
  const copy = () => structuredClone(schema);
  const value: ToolSchema["~standard"] = {
    version: 1,
    vendor: "lyceum",
    validate: (value) => ({ value }),
    jsonSchema: { input: copy, output: copy },
  };
  return Object.defineProperty(schema, "~standard", { value }) as ToolSchema;
}
