import { type Limits, plainValue } from "../logs/fields.js";
import { agentSetup, type CaptureOptions, settings } from "./settings.js";

const DEFAULT_LENGTH = 1024;
/** The most that `maxLength` can be. */
export const MAX_CAPTURE_LENGTH = 16_000;
const SECRETS = [
  "password",
  "passwd",
  "secret",
  "token",
  "apikey",
  "authorization",
  "cookie",
  "credential",
  "privatekey",
];

const limitsByOptions = new WeakMap<CaptureOptions, Limits>();

/** The arguments or result of `method` (`Type/action`) as bounded, redacted JSON, if capture is on for it. */
export function captured(
  kind: "arguments" | "result",
  method: string,
  value: unknown,
  agentId?: string,
): string | undefined {
  const options = agentSetup(agentId)?.setup.capture ?? settings.capture;
  if (options === undefined) return undefined;
  if ((kind === "arguments" ? options.arguments : options.results) === false) return undefined;
  if ((options.only && !names(options.only, method)) || names(options.except ?? [], method)) return undefined;
  const limits = limitsOf(options);
  const text = value === undefined ? "undefined" : JSON.stringify(plainValue(value, limits));
  return text.length <= limits.total ? text : `${text.slice(0, limits.total - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}

function names(patterns: string[], method: string): boolean {
  return patterns.some((name) => (name.endsWith("*") ? method.startsWith(name.slice(0, -1)) : name === method));
}

function limitsOf(options: CaptureOptions): Limits {
  let limits = limitsByOptions.get(options);
  if (!limits) {
    const hidden = [...SECRETS, ...(options.redact ?? []).map(fold)];
    const total = Math.min(options.maxLength ?? DEFAULT_LENGTH, MAX_CAPTURE_LENGTH);
    const hides = (key: string) => hidden.some((part) => fold(key).includes(part));
    limits = { text: total, total, entries: 100, depth: 8, hides };
    limitsByOptions.set(options, limits);
  }
  return limits;
}

/** Makes `api_key`, `API-Key` and `apiKey` one name. */
function fold(key: string): string {
  return key.toLowerCase().replace(/[-_. ]/g, "");
}

/** What is wrong with capture options, if anything. */
export function captureFault(options: unknown): string | undefined {
  if (typeof options !== "object" || options === null) return "capture must be true, false or an object";
  for (const [key, value] of Object.entries(options)) {
    if (value === undefined) continue;
    if (key === "arguments" || key === "results") {
      if (typeof value !== "boolean") return `capture.${key} must be true or false`;
    } else if (key === "only" || key === "except" || key === "redact") {
      const valid = Array.isArray(value) && value.every((item) => typeof item === "string" && item !== "");
      if (!valid) return `capture.${key} must be a list of names`;
    } else if (key === "maxLength") {
      const valid = Number.isInteger(value) && value > 0 && value <= MAX_CAPTURE_LENGTH;
      if (!valid) return `capture.maxLength must be a whole number from 1 to ${MAX_CAPTURE_LENGTH}`;
    } else {
      return `capture has no option "${key}"; it takes arguments, results, only, except, redact and maxLength`;
    }
  }
  return undefined;
}
