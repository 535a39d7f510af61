// Says how to start one of Lyceum's own programs in a thread or a child process. They share one entry file,
// worker/main.ts, so that a bundled service has just one file to add.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { LyceumError } from "../wire/errors.js";
import { installedDist, ownDist, thisFile } from "./own-files.js";

/** What to give to `new Worker(file, { argv })` or `fork(file, argv)`. */
export interface ProgramStart {
  file: string;
  argv: string[];
  /** For a program that runs without the application's NODE_OPTIONS: the part of them that it needs all the same. */
  nodeOptions: string;
}

/** The flags through which Yarn's Plug'n'Play lets Node find packages. */
const YARN_LOADERS = /--[\w-]+[ =](?:"[^"]*\.pnp\.[^"]*"|\S*\.pnp\.\S*)/g;

/** The program with this name in worker/main.ts. In a bundle that lacks it, this throws and says what to add. */
export function locateProgram(name: string): ProgramStart {
  const folder = dirname(thisFile());
  const mainIn = (dist: string | undefined) => dist && join(dist, "worker", "main.js");
  const file = firstFile([mainIn(ownDist())]) ?? bundledWorker(folder) ?? firstFile([mainIn(installedDist())]);
  if (file) return { file, argv: [name], nodeOptions: process.env.NODE_OPTIONS?.match(YARN_LOADERS)?.join(" ") ?? "" };
  throw new LyceumError(
    "INVALID_ARGUMENT",
    `Lyceum is bundled, and the entry file of its threads and child processes is missing from ${folder}. ` +
      'Bundle "lyceum/worker" to a file named lyceum-worker.js (or .cjs or .mjs) there. With esbuild, add the entry ' +
      'point "lyceum-worker=lyceum/worker". Or leave "lyceum" out of the bundle, and install it beside it.',
  );
}

function bundledWorker(folder: string): string | undefined {
  return firstFile(["js", "cjs", "mjs"].map((extension) => join(folder, `lyceum-worker.${extension}`)));
}

function firstFile(paths: (string | undefined)[]): string | undefined {
  return paths.find((path) => path !== undefined && existsSync(path));
}
