// Finds Lyceum's own files on disk. A bundler moves this code away from them, and leaves nothing that says where to.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { VERSION } from "../version.js";
import { requireFrom } from "./native-loading.js";

/** The file that holds this code: a module in dist/, or a bundle. CommonJS has no `import.meta.url`. */
export function thisFile(): string {
  const url: string | undefined = import.meta.url;
  if (url?.startsWith("file:")) return fileURLToPath(url);
  return typeof __filename === "string" ? __filename : join(process.cwd(), "index.js");
}

/** The dist folder that this code runs from, unless it has been bundled. */
export function ownDist(): string | undefined {
  const dist = /^(.*?)(?:[\\/]cjs)?[\\/]src[\\/]packaging[\\/]own-files\.js$/.exec(thisFile())?.[1];
  return dist && existsSync(dist) ? dist : undefined;
}

/** The dist folder of an installed Lyceum of this version, as seen from this code or from the working directory. */
export function installedDist(): string | undefined {
  for (const from of [thisFile(), join(process.cwd(), "index.js")]) {
    try {
      const load = requireFrom(from);
      const manifest = load.resolve("lyceum/package.json");
      const dist = join(dirname(manifest), "dist");
      if (load(manifest).version === VERSION && existsSync(dist)) return dist;
    } catch {
      // None is installed there.
    }
  }
  return undefined;
}
