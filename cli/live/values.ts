import { messageOf, quote } from "../../src/wire/errors.js";
import { fromJson } from "../../src/wire/json.js";
import { UsageError } from "../command.js";

/** A value that someone typed. What is not JSON is text, unless it begins like JSON and so is probably a slip. */
export function valueIn(typed: string): unknown {
  try {
    return fromJson(typed);
  } catch (error) {
    if (!/^\s*["[{]/.test(typed)) return typed;
    const fix = `Keys and text need double quotes, which a shell removes unless they are in single ones: '{"name": "Ada"}'.`;
    throw new UsageError(`${quote(typed)} is not JSON (${messageOf(error)}). ${fix}`);
  }
}
