// The public types of `lyceum/tools`.
import type { HandleControls } from "../agent/handle.js";

type HandleOrPromise = HandleControls | PromiseLike<HandleControls>;

/** One handle, a list of them, or handles by the names with which their tools begin. */
export type ToolHandles =
  | HandleOrPromise
  | Iterable<HandleOrPromise>
  | PromiseLike<Iterable<HandleOrPromise>>
  | Readonly<Record<string, HandleOrPromise>>
  | ReadonlyMap<string, HandleOrPromise>;

/** The options of `toolsOf`. */
export interface ToolsOptions {
  /** Gives the reply when a task asks a question. Without it, the question is the tool's result and the task waits. */
  onQuestion?: ((question: unknown, asker: { tool: string; taskId: string }) => unknown) | undefined;
  /** The most characters of JSON in a result. A longer one is cut, and says so. The default is 100,000. */
  maxResultLength?: number | undefined;
}

/** The options of one call of a tool. Others are ignored, since a model library passes its own. */
export interface ToolCallOptions {
  /** Cancels the call, and a task that it has started. */
  signal?: AbortSignal | undefined;
  /** The `ai` package's name for `signal`. */
  abortSignal?: AbortSignal | undefined;
  /** The model's id for this call. It is only recorded on the span. */
  toolCallId?: string | undefined;
  /** Names the call, as in `$with`. A repeat with the same name gets the first one's answer, and does not run. */
  id?: string | undefined;
}

/** A JSON Schema of an object. Libraries that take a Standard Schema can use it too. */
export type ToolSchema = {
  type: "object";
  // biome-ignore lint/suspicious/noExplicitAny: only `any` fits each library's own type for a JSON Schema.
  properties: Record<string, any>;
  required?: string[];
  [keyword: string]: unknown;
  /** It is not enumerable, and so no part of the JSON. */
  readonly "~standard": {
    readonly version: 1;
    readonly vendor: "lyceum";
    /** Lets everything pass, since the agent does the checking. */
    readonly validate: (value: unknown) => { readonly value: unknown };
    readonly jsonSchema: Record<"input" | "output", () => Record<string, unknown>>;
  };
};

/** One action, in the form that models take. */
export interface Tool {
  /** It has at most 64 letters, digits, `_` and `-`, and begins with a letter. */
  name: string;
  description: string;
  inputSchema: ToolSchema;
  /** Calls the action with an object or its JSON text, and gives a result that JSON can hold. */
  execute(input?: unknown, options?: ToolCallOptions): Promise<unknown>;
}
