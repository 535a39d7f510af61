// The schema by which an action asks for the whole A2A message, instead of one argument for each part.
import type { ActionDescription } from "../../agent/description.js";
import type { Schema } from "../../agent/schema.js";
import type { Message } from "../types.js";

const ID = "urn:lyceum:a2a:message:1";

const standard = {
  version: 1,
  vendor: "lyceum",
  validate: (value: unknown) =>
    Array.isArray((value as Message | undefined)?.parts)
      ? { value: value as Message }
      : { issues: [{ message: "Expected an A2A message, with parts" }] },
  jsonSchema: { input: () => ({ $id: ID, type: "object", required: ["parts"] }) },
};

/** With `input: [fullMessage]`, an action or a task gets the whole A2A message, and so does each `job.ask`. */
export const fullMessage: Schema<Message> = { "~standard": standard };

/** Whether an action declared `fullMessage`. */
export function wantsMessage({ input }: ActionDescription): boolean {
  return input?.[0]?.$id === ID;
}
