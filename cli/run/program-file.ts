// Finds the file of the program to run, and the options that Node needs to load it.
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { UsageError } from "../command.js";

const STRIP_TYPES = "--experimental-strip-types";

/** The file that Node would run for `program`, which may be a folder or lack its extension. */
export function resolveProgram(program: string): string {
  try {
    return createRequire(import.meta.url).resolve(resolve(program));
  } catch (cause) {
    throw new UsageError(`There is no program at ${resolve(program)}.`, { cause });
  }
}

/** The options that let Node load `file`: the user's own `imports`, or else what a TypeScript file needs. */
export function loaderOptions(file: string, imports: string[]): string[] {
  const own = imports.flatMap((name) => ["--import", name]);
  if (!/\.([cm]?ts|tsx)$/.test(file)) return own;

  // The project's tsx comes before Node's type stripping, which refuses enums and imports that name `.js` for `.ts`.
  const preloads = [...imports, process.env.NODE_OPTIONS ?? ""].join(" ");
  if (/\b(tsx|ts-node|swc-node|jiti)\b/.test(preloads)) return own;
  const tsx = findTsx(file);
  if (tsx) return ["--import", tsx, ...own];
  if ((process.features as { typescript?: unknown }).typescript) return own;
  if (process.allowedNodeEnvironmentFlags.has(STRIP_TYPES)) return [STRIP_TYPES, ...own];
  if (own.length > 0 || /--(import|require|(experimental-)?loader)\b|(^|\s)-r\s/.test(preloads)) return own;
  throw new Error(
    `Node ${process.versions.node} can't run TypeScript (${file}). ` +
      'Run "npm install --save-dev tsx" in your project, name another loader with --import, or use Node 22.18 or later.',
  );
}

function findTsx(file: string): string | undefined {
  try {
    return pathToFileURL(createRequire(file).resolve("tsx")).href;
  } catch {
    return undefined;
  }
}
