// What an agent tells of itself through `$describe`.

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
  /** For each entry of `input`: the parameter's name if it is known, and whether a caller may leave it out. */
  parameters?: { name?: string; optional?: boolean }[];
}
