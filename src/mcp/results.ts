// Turns what an action gave or threw into the result of a tool.
import type { CallToolResult } from "@modelcontextprotocol/server";
import { plainResult } from "../tools/tool-result.js";
import { hasCode, LyceumError, RemoteError } from "../wire/errors.js";
import { toJson } from "../wire/json.js";
import type { McpSdk } from "./sdk.js";

const RESULT_FIELDS = ["content", "structuredContent", "isError"];
const MAX_ERROR_LENGTH = 10_000;

/** A string as it is, and any other value as JSON. */
export function textOf(value: unknown): string {
  return typeof value === "string" ? value : toJson(value);
}

/** A value as structured content, and as text for the clients that read only that. */
export function structuredResult(plain: unknown): CallToolResult {
  // Revision 2025-11-25 allows only an object. Clients of either revision get the same.
  const isObject = typeof plain === "object" && plain !== null && !Array.isArray(plain);
  return { content: [{ type: "text", text: textOf(plain) }], structuredContent: isObject ? plain : { result: plain } };
}

/** The result for what an action returned. One that is in MCP's own form, as an image must be, is sent as it is. */
export function resultOf(sdk: McpSdk, value: unknown, maxLength: number | undefined): CallToolResult {
  const { content } = Object(value);
  if (Array.isArray(content) && content.length > 0 && Object.keys(value as object).every(isResultField)) {
    const plain = JSON.parse(toJson(value));
    if (sdk.isCallToolResult(plain)) return plain;
  }
  return structuredResult(plainResult(value, maxLength));
}

const isResultField = (name: string) => RESULT_FIELDS.includes(name);

export function toolError(text: string): CallToolResult {
  return { content: [{ type: "text", text: text.slice(0, MAX_ERROR_LENGTH).toWellFormed() }], isError: true };
}

/** Whether an error is the action's own or a refusal of its input. Any caller may read those. */
export function isForCaller(error: unknown): error is Error {
  return error instanceof RemoteError || hasCode(error, "INVALID_ARGUMENT");
}

/** The text of a failure, with no stack. The framework's own messages name hosts, so only a local client gets them. */
export function failureText(error: unknown, isLocal: boolean): string {
  if (error instanceof RemoteError) return error.name === "Error" ? error.message : `${error.name}: ${error.message}`;
  if (isForCaller(error)) return error.message;
  if (!(error instanceof LyceumError)) return "The agent could not answer (INTERNAL).";
  return `The agent could not answer (${error.code}).${isLocal ? ` ${error.message}` : ""}`;
}
