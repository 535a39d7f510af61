// Reads the arguments and answers that a user types.
import { messageOf, quote } from "../../src/wire/errors.js";
import { fromJson } from "../../src/wire/json.js";
import { UsageError } from "../command.js";

/**
 * Parses JSON, or else takes the input as plain text. Input that begins like JSON but is invalid is probably a mistake,
 * and is refused.
 */
export function valueIn(typed: string): unknown {
  try {
    return fromJson(typed);
  } catch (error) {
    if (!/^\s*["[{]/.test(typed)) return typed;
    const fix = `Keys and text need double quotes, which a shell removes unless they are in single ones: '{"name": "Ada"}'.`;
    throw new UsageError(`${quote(typed)} is not JSON (${messageOf(error)}). ${fix}`);
  }
}
