// Finds the user's own line in a stack trace.

const FRAME = /^\s+at (?:async )?(?:(.+?) \()?(.+):(\d+):\d+\)?$/;
const LIBRARY = /^node:|^<anonymous>|[\\/]node_modules[\\/]/;
/** Lyceum's own folder, which is not under node_modules if it is linked or cloned. A bundle has none. */
const OWN_FOLDER = /(?:file:\/\/)?([^\s(]+?)(?:[\\/]dist(?:[\\/]cjs)?)?[\\/]src[\\/]wire[\\/]health[\\/]/.exec(
  String(new Error().stack),
)?.[1];

function isLibrary(file: string): boolean {
  const below = OWN_FOLDER === undefined ? undefined : file.split(OWN_FOLDER)[1];
  return LIBRARY.test(file) || /^[\\/](dist|src|instrumentation)[\\/]/.test(below ?? "");
}

/** The innermost frame that is not a library's, such as `rebuild (agents.js:59)`. `name` is for a nameless function. */
export function placeIn(stack: unknown, name?: string): string | undefined {
  if (typeof stack !== "string") return undefined;
  const [frame] = stack.split("\n").flatMap((line) => {
    const [, called, file, number] = FRAME.exec(line) ?? [];
    return file === undefined || isLibrary(file) ? [] : { called, file, number };
  });
  if (!frame) return undefined;
  const line = `${frame.file.split(/[\\/]/).at(-1)?.replace(/\?.*/, "")}:${frame.number}`;
  const called = frame.called === undefined || frame.called.endsWith("<anonymous>") ? name : frame.called;
  return (called === undefined ? line : `${called} (${line})`).slice(0, 200);
}

/** The place where an error was made. */
export function placeOf(error: unknown, name?: string): string | undefined {
  try {
    return placeIn((error as Error | undefined)?.stack, name);
  } catch {
    // Anything can be thrown, also an object whose fields throw.
    return undefined;
  }
}
