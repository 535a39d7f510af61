// Finds a nats-server program to run, and has one fetched if the machine has none.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, isAbsolute, join } from "node:path";
import { promisify } from "node:util";
import { download, EXECUTABLE, PLATFORM, RELEASE } from "./download.js";

const OLDEST = { major: 2, minor: 12 };

const HOW_TO_INSTALL =
  `Install nats-server ${OLDEST.major}.${OLDEST.minor} or later on PATH ` +
  "(https://docs.nats.io/running-a-nats-service/introduction/installation), or set LYCEUM_NATS_SERVER to its path.";

let lookup: Promise<string> | undefined;

/** Lyceum's folder in the per-user cache, where the platform's conventions put it. */
export function cacheDirectory(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  if (XDG_CACHE_HOME && isAbsolute(XDG_CACHE_HOME)) return join(XDG_CACHE_HOME, "lyceum");
  if (process.platform === "win32") return join(LOCALAPPDATA ?? join(homedir(), "AppData", "Local"), "lyceum", "Cache");
  return join(homedir(), process.platform === "darwin" ? "Library/Caches" : ".cache", "lyceum");
}

/** The path of a nats-server: LYCEUM_NATS_SERVER, one on PATH that is new enough, the cached one, or a fetched one. */
export function findBinary(): Promise<string> {
  const chosen = process.env.LYCEUM_NATS_SERVER;
  if (chosen) return checkChosen(chosen);
  lookup ??= search().catch((error) => {
    lookup = undefined;
    throw error;
  });
  return lookup;
}

/** A wrong choice is an error: falling back would run a server that the user did not ask for. */
async function checkChosen(path: string): Promise<string> {
  const fault = await faultOf(path);
  if (fault) throw new Error(`LYCEUM_NATS_SERVER names ${path}, which ${fault}. ${HOW_TO_INSTALL}`);
  return path;
}

async function search(): Promise<string> {
  const passedOver: string[] = [];
  for (const folder of (process.env.PATH ?? "").split(delimiter)) {
    const path = join(folder, EXECUTABLE);
    if (!isAbsolute(path) || !existsSync(path)) continue;
    const fault = await faultOf(path);
    if (!fault) return path;
    passedOver.push(`${path} ${fault}. `);
  }
  const cached = join(cacheDirectory(), `nats-server-${RELEASE}-${PLATFORM}`, EXECUTABLE);
  if (existsSync(cached)) return cached;
  try {
    await download(cached);
  } catch (cause) {
    const reason = `could not fetch nats-server: ${(cause as Error).message}`;
    throw new Error(`The embedded server ${reason}\n${passedOver.join("")}${HOW_TO_INSTALL}`, { cause });
  }
  return cached;
}

/** Why this file will not do, or undefined if it will. */
async function faultOf(path: string): Promise<string | undefined> {
  let output: string;
  try {
    output = (await promisify(execFile)(path, ["--version"], { timeout: 30_000, windowsHide: true })).stdout;
  } catch (error) {
    const { code, signal } = error as { code?: string | number; signal?: string };
    return code === "ENOENT" ? "does not exist" : `could not be run (${signal ?? code})`;
  }
  const [, version, major, minor] = /^nats-server: v((\d+)\.(\d+)\S*)/.exec(output) ?? [];
  if (!version) return "is not a nats-server";
  return (Number(major) - OLDEST.major || Number(minor) - OLDEST.minor) < 0 ? `is too old (${version})` : undefined;
}
