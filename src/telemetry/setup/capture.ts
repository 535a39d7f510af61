// The `capture` option, which records the arguments and results of calls on their spans with secrets hidden.
import { plainValue, type ValueBounds } from "../logs/fields.js";
import { agentSetup, type CaptureOptions, settings } from "./settings.js";

const DEFAULT_LENGTH = 1024;
/** The most that `maxLength` can be. */
const MAX_CAPTURE_LENGTH = 16_000;
const SECRET_KEYS = [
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

const NO_OPTIONS: CaptureOptions = {};
const boundsByOptions = new WeakMap<CaptureOptions, ValueBounds>();

/**
 * The arguments or result of `method` (`Type/action`) as bounded, redacted JSON, if capture is on for it.
 * `isOnByDefault` turns it on where no option has.
 */
export function captured(
  kind: "arguments" | "result",
  method: string,
  value: unknown,
  agentId?: string,
  isOnByDefault = false,
): string | undefined {
  const options = agentSetup(agentId)?.setup.capture ?? settings.capture ?? (isOnByDefault ? NO_OPTIONS : undefined);
  if (options === undefined) return undefined;
  if ((kind === "arguments" ? options.arguments : options.results) === false) return undefined;
  if ((options.only && !matchesAny(options.only, method)) || matchesAny(options.except ?? [], method)) return undefined;
  const bounds = boundsOf(options);
  const text = value === undefined ? "undefined" : JSON.stringify(plainValue(value, bounds));
  return text.length <= bounds.total ? text : `${text.slice(0, bounds.total - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}

/** Where Node's HTTP objects keep all headers as text. The errors of HTTP clients hold such objects. */
const RAW_HEADER_KEYS = ["_header", "rawHeaders"];

/** Tells which keys the library's own log records hide: the same as in captured values, with capture on or off. */
export function secretKeys(agentId: string | undefined): (key: string) => boolean {
  const { hides } = boundsOf(agentSetup(agentId)?.setup.capture ?? settings.capture ?? NO_OPTIONS);
  return (key) => RAW_HEADER_KEYS.includes(key) || hides?.(key) === true;
}

function matchesAny(patterns: string[], method: string): boolean {
  return patterns.some((name) => (name.endsWith("*") ? method.startsWith(name.slice(0, -1)) : name === method));
}

function boundsOf(options: CaptureOptions): ValueBounds {
  let bounds = boundsByOptions.get(options);
  if (!bounds) {
    const hidden = [...SECRET_KEYS, ...(options.redact ?? []).map(normalKey)];
    const total = Math.min(options.maxLength ?? DEFAULT_LENGTH, MAX_CAPTURE_LENGTH);
    const hides = (key: string) => hidden.some((part) => normalKey(key).includes(part));
    bounds = { text: total, total, entries: 100, depth: 8, hides };
    boundsByOptions.set(options, bounds);
  }
  return bounds;
}

/** Makes `api_key`, `API-Key` and `apiKey` one name. */
function normalKey(key: string): string {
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
