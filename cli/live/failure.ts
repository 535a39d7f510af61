// Turns the error of a call or a launch into text for a terminal.
import { LyceumError, messageOf } from "../../src/wire/errors.js";
import { harmlessLines } from "./output.js";

/**
 * Shows a `LyceumError` as its code and message. Any other error is shown with its causes and the stack frames of the
 * user's own code.
 */
export function failureText(error: unknown): string {
  if (error instanceof LyceumError) return harmlessLines(`${error.code}: ${error.message}`);
  const { name = "Error", stack } = Object(error) as Partial<Error>;
  const frames = String(stack)
    .split("\n")
    .filter((line) => /^\s+(at |--- called from)/.test(line));
  const end = frames.findIndex((line) =>
    /--- called from|\/dist\/src\/(agent|runtime|tasks|manager)\/[\w/-]+\.js:/.test(line),
  );
  const own = (end < 0 ? frames : frames.slice(0, end)).filter((line) => !/[ (]node:/.test(line));
  const lines = [`${name}: ${messageOf(error)}`, ...own];
  for (let { cause } = Object(error), depth = 0; cause !== undefined && depth < 5; depth++) {
    lines.push(`  caused by ${cause instanceof Error ? `${cause.name}: ` : ""}${messageOf(cause)}`);
    ({ cause } = Object(cause));
  }
  return harmlessLines(lines.join("\n"));
}
