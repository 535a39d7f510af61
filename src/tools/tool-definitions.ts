// Turns what agents say of themselves into tools: a name, a description and an input for each action. It calls nothing.
import type { ActionDescription, Description } from "../agent/description.js";
import { type ToolInput, toolInput } from "./tool-input.js";
import { sharedAmong, toolNames } from "./tool-names.js";

/** An agent, or a keyed type, whose actions become tools. */
export interface ToolSource {
  /** The id of its handle, or the keyed type. No two sources have both the same id and the same name. */
  id: string;
  description: Description;
  /** What its tools' names begin with. The default is its type, or its id if another source has that type too. */
  name?: string | undefined;
  /** Its tools take the key of the agent as one more argument. */
  keyed?: boolean;
}

/** One action as a tool. */
export interface ToolDefinition<Source extends ToolSource = ToolSource> extends ToolInput {
  source: Source;
  action: ActionDescription;
  name: string;
  description: string;
}

/** A tool for each action that has `input` schemas, and none for a control. */
export function defineTools<Source extends ToolSource>(sources: readonly Source[]): ToolDefinition<Source>[] {
  const isSharedType = sharedAmong(sources.flatMap(({ name, description }) => (name ? [] : description.type)));
  const offered = sources.flatMap((source) => {
    const { type, actions } = source.description;
    const prefix = source.name || (isSharedType(type) ? source.id : type);
    return actions.filter(isTool).map((action) => ({ source, action, prefix }));
  });
  const names = toolNames(
    offered.map(({ source, action, prefix }) => ({ prefix, action: action.name, agent: source.id })),
  );
  return offered.map(({ source, action, prefix }, index) => {
    const name = names[index] as string;
    const { type, description: about } = source.description;
    const description = action.description || `Calls ${action.name} of the agent ${prefix}.${about ? ` ${about}` : ""}`;
    return { source, action, name, description, ...toolInput(name, type, action, source.keyed) };
  });
}

/** An agent in another language writes its own description, so nothing but this keeps a control out. */
function isTool({ name, input }: ActionDescription): boolean {
  return Array.isArray(input) && !name.startsWith("$");
}
