// The entry point `lyceum/tools`. Everything exported here is public API.
export { toolsOf } from "./tools-of.js";
export type { Tool, ToolCallOptions, ToolHandles, ToolSchema, ToolsOptions } from "./types.js";
