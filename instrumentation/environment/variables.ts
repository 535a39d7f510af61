// Reads environment variables by OpenTelemetry's rules. A bad value never stops the program: it gets one warning, and
// then counts as unset.
import { MAX_DELAY } from "../../src/async/timers.js";
import { warnOfTelemetry } from "../../src/telemetry/logs/log-text.js";

/** A variable's value. An empty one counts as unset, as the specification says. */
export function variable(name: string): string | undefined {
  return process.env[name]?.trim() || undefined;
}

const reported = new Set<string>();

/** Warns, unless this thread has given that warning before. */
export function warnOnce(message: string): void {
  if (!reported.has(message)) warnOfTelemetry(message);
  reported.add(message);
}

/** Says once that a variable's value is of no use. */
export function ignoreVariable(name: string, expected: string): void {
  warnOnce(`${name} is ignored: it must be ${expected}.`);
}

/** A variable's value as a whole number of at least `least`. */
export function countVariable(name: string, least = 1): number | undefined {
  const text = variable(name);
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= MAX_DELAY) return Number(text);
  return void ignoreVariable(name, `a whole number from ${least} to ${MAX_DELAY}, with no unit`);
}

/** A time limit in milliseconds. 0 stands for none, and gives the longest that a timer takes. */
export function timeoutVariable(name: string): number | undefined {
  const ms = countVariable(name, 0);
  return ms === 0 ? MAX_DELAY : ms;
}

/** A variable's value, in lower case, if it is one of the choices. */
export function choiceVariable<Choice extends string>(name: string, choices: Choice[]): Choice | undefined {
  const text = variable(name)?.toLowerCase() as Choice | undefined;
  return text === undefined || choices.includes(text) ? text : void ignoreVariable(name, anyOf(choices));
}

/** A variable that is true or false. */
export function switchVariable(name: string): boolean | undefined {
  const choice = choiceVariable(name, ["true", "false"]);
  return choice && choice === "true";
}

/** A variable's comma-separated words, in lower case. */
export function listVariable(name: string): string[] | undefined {
  const words = variable(name)?.toLowerCase().split(",");
  return words && [...new Set(words.map((word) => word.trim()).filter(Boolean))];
}

/** Those of a variable's words that are among the choices, if any are. `advice` ends the warning about the others. */
export function choicesVariable(name: string, choices: string[], advice = ""): string[] | undefined {
  const known = listVariable(name)?.filter(
    (word) => choices.includes(word) || ignoreVariable(`"${word}" in ${name}`, anyOf(choices) + advice),
  );
  return known?.length ? known : undefined;
}

/** A variable's comma-separated `key=value` entries, with percent-escapes decoded. A malformed one is undefined. */
export function pairsVariable(name: string): ([string, string] | undefined)[] {
  const entries = (variable(name) ?? "").split(",").filter((entry) => entry.trim() !== "");
  return entries.map((entry) => {
    const [, key, value = ""] = /^\s*([^=]*?)\s*=\s*(.*?)\s*$/s.exec(entry) ?? [];
    try {
      return key ? [decodeURIComponent(key), decodeURIComponent(value)] : undefined;
    } catch {
      return undefined;
    }
  });
}

/** Runs synchronous code of the SDK so that it can't see some variables, because they have been read here already. */
export function withoutVariables<Result>(names: RegExp, work: () => Result): Result {
  const hidden = Object.entries(process.env).filter(([name]) => names.test(name));
  for (const [name] of hidden) delete process.env[name];
  try {
    return work();
  } finally {
    Object.assign(process.env, Object.fromEntries(hidden));
  }
}

function anyOf(choices: string[]): string {
  return choices.join(", ").replace(/, ([^,]+)$/, " or $1");
}
