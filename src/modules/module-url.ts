// Checks where a user says that a module is, and turns that into a URL.
import { isAbsolute } from "node:path";
import { pathToFileURL } from "node:url";
import { LyceumError, quote } from "../wire/errors.js";

/** A module's place as a URL that another thread or process can import. */
export function moduleUrl(what: string, module: unknown): string {
  const text = String(module);
  if (isAbsolute(text)) return pathToFileURL(text).href;
  if (/^(file|node):/.test(text)) return text;
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `${what} must be a file URL or an absolute path, such as new URL("./work.js", import.meta.url), but got ${quote(text)}.`,
  );
}
