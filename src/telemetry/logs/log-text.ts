// Formats log records as text that is safe for a terminal, and writes to stderr what has nowhere else to go.
import { Console } from "node:console";
import { writeSync } from "node:fs";
import { isMainThread } from "node:worker_threads";

// Control characters, line separators and the marks that reorder text.
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

// Our own console is out of reach of the console bridge and, unlike a bare write, survives a closed pipe.
let stderr: Console | undefined;

const SEVERITY_NAMES = ["trace", "debug", "info", "warn", "error", "fatal"] as const;

/** OpenTelemetry's name for a range of four severity numbers. */
export type SeverityName = (typeof SEVERITY_NAMES)[number];

/** The name of a severity number. A record that has none counts as info. */
export function severityName(severity: number | undefined): SeverityName {
  return SEVERITY_NAMES[Math.ceil((severity ?? 0) / 4) - 1] ?? "info";
}

/** Text that a terminal shows as it is, on one line. */
export function terminalSafe(text: string): string {
  return text.replace(UNSAFE, (mark) => SHORT[mark] ?? `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Attributes as ` key=value` pairs. The agent and the exception are left out, as they have places of their own. */
export function fieldsText(attributes: Record<string, unknown>): string {
  const hasStack = typeof attributes["exception.stacktrace"] === "string";
  const withoutStack = (key: string, value: unknown) => (hasStack && key === "stack" ? undefined : value);
  let text = "";
  for (const [key, value] of Object.entries(attributes)) {
    if (key === "lyceum.agent.id" || key === "lyceum.agent.type" || (hasStack && key.startsWith("exception.")))
      continue;
    const bare = typeof value === "string" && /^[^\s"=]+$/.test(value);
    text += ` ${key}=${bare ? value : JSON.stringify(value, withoutStack)}`;
  }
  return terminalSafe(text);
}

/** The record's stack trace, indented so that no line of it passes for a record. Empty if there is none. */
export function stackText(attributes: Record<string, unknown>): string {
  const stack = attributes["exception.stacktrace"];
  if (typeof stack !== "string") return "";
  return stack
    .split("\n")
    .map((line) => `\n    ${terminalSafe(line)}`)
    .join("");
}

/** Writes a line to stderr. A closed stderr is no reason to fail. */
export function writeStderr(line: string): void {
  try {
    // A thread's stderr goes through the main thread, and what is under way is lost when the thread ends.
    if (!isMainThread) return void writeSync(2, `${line}\n`);
    stderr ??= new Console(process.stderr);
    stderr.error("%s", line);
  } catch {}
}

/** Writes a record that no log handler takes. */
export function writeUnhandled(level: string, message: string, attributes: Record<string, unknown>): void {
  const agent = attributes["lyceum.agent.id"];
  const writer = agent === undefined ? "" : ` [${terminalSafe(String(agent))}]`;
  writeStderr(`lyceum ${level}${writer}: ${terminalSafe(message)}${fieldsText(attributes)}${stackText(attributes)}`);
}

/** Reports trouble with telemetry itself. It goes to stderr, since the log's destination may be what is broken. */
export function warnOfTelemetry(message: string): void {
  writeUnhandled("warn", message, {});
}
