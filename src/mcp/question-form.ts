// Shows a task's question as a form for the client's user to fill in, which MCP calls elicitation.
import type { ElicitRequestFormParams, JsonSchemaType } from "@modelcontextprotocol/server";
import { LyceumError } from "../wire/errors.js";
import { toJson } from "../wire/json.js";
import { textOf } from "./results.js";
import type { McpSdk } from "./sdk.js";

/** Any text counts as true, so a "no" that is typed here would approve. */
const FREE_TEXT = { type: "string", title: "Answer", description: "To refuse, decline instead of answering." };

export interface QuestionForm {
  /** What a result that asks for input calls the form: the title of its schema, if that has one. */
  name: string;
  params: ElicitRequestFormParams;
  /** The reply to the task, from what the user filled in. It throws if that does not fit the form. */
  replyIn(content: Record<string, unknown> | undefined): unknown;
}

/** `{ message, schema }` chooses its fields by a JSON Schema. Any other question gets one field of text. */
export function formFor(sdk: McpSdk, question: unknown): QuestionForm {
  const { message, schema } = Object(JSON.parse(toJson(question)));
  const isTyped = typeof message === "string" && typeof schema === "object" && schema !== null;
  const isWhole = isTyped && schema.type === "object";
  const oneField = { type: "object", properties: { answer: isTyped ? schema : FREE_TEXT }, required: ["answer"] };
  const requestedSchema = isWhole ? schema : oneField;
  const params = { mode: "form" as const, message: isTyped ? message : textOf(question), requestedSchema };
  if (!sdk.isSpecType.ElicitRequestFormParams(params)) {
    const allowed = "a string, a number, a boolean, a choice of strings, or an object of those";
    throw new LyceumError("INVALID_ARGUMENT", `MCP has no form for the question's schema. It must be ${allowed}.`);
  }
  // A task that gave no schema takes a value of any type.
  const demanded: JsonSchemaType = isTyped ? requestedSchema : { required: ["answer"] };
  return {
    name: isTyped && typeof schema.title === "string" ? schema.title : "question",
    params,
    replyIn(content = {}) {
      const { valid, errorMessage } = sdk.validator.getValidator(demanded)(content);
      if (valid) return isWhole ? content : content.answer;
      throw new LyceumError("INVALID_ARGUMENT", `The answer does not fit the form: ${errorMessage}`);
    },
  };
}
