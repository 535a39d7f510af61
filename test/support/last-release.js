// Builds the last release from this repository's history, with its own dependencies, once per user.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { cacheDirectory } from "../../dist/src/exchange/embedded/binary.js";

/** Version 0.1.0. */
const COMMIT = "c6701879a215456ebcf77d54f5cc4db3df8201a5";
const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));

/** The folder of the last release, with `dist` and `node_modules` in it. */
export async function lastRelease() {
  const releases = join(cacheDirectory(), "releases");
  const target = join(releases, COMMIT);
  if (existsSync(target)) return target;
  await mkdir(releases, { recursive: true });
  const folder = await mkdtemp(join(releases, "build-"));
  const env = { ...process.env, npm_config_prefer_offline: "true" };
  const run = (cwd, program, ...args) => promisify(execFile)(program, args, { cwd, env });
  try {
    await run(REPOSITORY, "git", "archive", "--output", join(folder, "source.tar"), COMMIT);
    await run(folder, "tar", "-xf", "source.tar");
    await run(folder, process.execPath, "scripts/setup.js");
    await rename(folder, target);
  } catch (cause) {
    // Another process may have finished the same build first.
    if (existsSync(target)) return target;
    const advice = "That needs git, tar, and a clone with its history (git fetch --unshallow).";
    throw new Error(`Could not build the last release. ${advice}\n${cause.stderr ?? cause.message}`, { cause });
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
  return target;
}
