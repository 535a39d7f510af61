// Imports a user's module, which may be TypeScript.
import { isAbsolute } from "node:path";
import { pathToFileURL } from "node:url";
import threads from "node:worker_threads";
import { importUrl, requireFrom } from "../packaging/native-loading.js";
import { LyceumError, messageOf } from "../wire/errors.js";

/** tsx is registered at most once in each thread. */
let tsx: Promise<void> | undefined;

/** Imports a module of the user's. TypeScript goes through the loader that Node was given, or else the project's tsx. */
export async function importUserModule(url: string): Promise<Record<string, unknown>> {
  if (/\.([cm]?ts|tsx)$/.test(url)) {
    tsx ??= registerTsx(url);
    await tsx;
  }
  try {
    return await importUrl(url);
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException | undefined)?.code !== "ERR_UNKNOWN_FILE_EXTENSION") throw cause;
    const message = `${messageOf(cause)}. For TypeScript, run "npm install --save-dev tsx", or use Node 22.18 or later.`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
}

async function registerTsx(url: string): Promise<void> {
  const loader = [...process.execArgv, ...(process.env.NODE_OPTIONS ?? "").split(/\s+/)]
    .map((flag) => flag.replace(/^--[\w-]+=/, ""))
    .find((flag) => /(^|[\\/@])(tsx|ts-node|swc-node|jiti)($|[\\/])/.test(flag));
  // Where Node can't tell tsx a user's thread from its own, tsx hooks into the main thread only.
  const skipped = loader?.includes("tsx") && !threads.isMainThread && !("isInternalThread" in threads);
  if (loader !== undefined && !skipped) return;
  const load = requireFrom(loader && (isAbsolute(loader) || loader.startsWith("file:")) ? loader : url);
  let api: string;
  try {
    api = load.resolve("tsx/esm/api");
  } catch {
    return;
  }
  load("tsx/cjs/api").register();
  // The CommonJS build of this API, which `resolve` names, can't find its own hooks.
  (await importUrl(pathToFileURL(api.replace(/\.cjs$/, ".mjs")).href)).register();
}
