// Finds the line of code at which a row's error was thrown.
import type { SpanRow } from "./rows.js";

const STACK = "exception.stacktrace";
const JAVASCRIPT_FRAME = /^\s+at (?:async )?(?:([^()]+) \()?(.+):(\d+):\d+\)?$/;
const PYTHON_FRAME = /^\s+File "(.+)", line (\d+), in (.+)$/;
/** Where the frames of the error itself end, and those of its callers or causes begin. */
const END_OF_FRAMES = /^\s*(--- called from|Caused by: |Contains: )/;
const LYCEUM_FILE =
  /\/dist\/(cjs\/)?src\/(agent|async|exchange|handle|manager|offload|runtime|tasks|telemetry|tools|wire)\/|\/lyceum\/_/;
const LIBRARY_FILE = /\/(node_modules|site-packages)\//;

/** The stack trace of a row's error, from an event of its spans or from a log record that they wrote. */
export function stackOf({ span, server, children }: SpanRow): string | undefined {
  const logs = children.flatMap((child) => (child.type === "log" ? [child.log] : []));
  const stacks = [...(server?.events ?? []), ...span.events, ...logs].map(({ attributes }) => attributes[STACK]);
  const all = stacks.filter((stack) => typeof stack === "string");
  // An action may log one error and then fail with another.
  const message = (server?.error ?? span.error)?.message;
  return message ? all.find((stack) => stack.includes(message.slice(0, 100))) : all[0];
}

/** The frames of a stack trace, innermost first. */
function framesOf(stack: string): { name?: string; file: string; line?: string }[] {
  const frames: ReturnType<typeof framesOf> = [];
  for (const text of stack.split(/\r?\n/, 200).filter(({ length }) => length < 1000)) {
    if (END_OF_FRAMES.test(text)) break;
    const [inJavaScript, inPython] = [JAVASCRIPT_FRAME.exec(text), PYTHON_FRAME.exec(text)];
    if (inJavaScript) frames.push({ name: inJavaScript[1], file: inJavaScript[2] as string, line: inJavaScript[3] });
    else if (inPython) frames.unshift({ name: inPython[3], file: inPython[1] as string, line: inPython[2] });
  }
  return frames.map((frame) => ({ ...frame, file: frame.file.replaceAll("\\", "/") }));
}

/**
 * Where a row's error was thrown, such as `charge (payments.js:12)`. The user's own code is preferred to a library's. A
 * row that only passed on the error of a row below it has no such place.
 */
export function thrownAt(row: SpanRow): string | undefined {
  const messageOf = ({ span, server }: SpanRow) => (server?.error ?? span.error)?.message;
  const message = messageOf(row);
  if (message === undefined) return undefined;
  const passesOn = ({ children }: SpanRow): boolean =>
    children.some((child) => {
      return (
        child.type === "span" && messageOf(child) === message && (child.server || stackOf(child) || passesOn(child))
      );
    });
  if (passesOn(row)) return undefined;
  const all = framesOf(stackOf(row) ?? "");
  const frames = all.filter(({ file }) => !file.startsWith("node:") && !LYCEUM_FILE.test(file));
  // If Lyceum threw it, as for arguments that don't fit, a library further down the stack has no part in it.
  const isLyceums = LYCEUM_FILE.test(all[0]?.file ?? "");
  const frame = frames.find(({ file }) => !LIBRARY_FILE.test(file)) ?? (isLyceums ? undefined : frames[0]);
  if (!frame) return undefined;
  const place = `${frame.file.slice(frame.file.lastIndexOf("/") + 1).replace(/\?.*/, "")}:${frame.line}`;
  return frame.name && !frame.name.includes("<anonymous>") ? `${frame.name} (${place})` : place;
}
