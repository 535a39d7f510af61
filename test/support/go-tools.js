// Builds the Go programs that the slow suites run, once per user. `node test/support/go-tools.js [NAME…]` prebuilds.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, readFile, rename, rm, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

// Unoptimised code compiles much faster. nats-server is the exception, because its speed is measured.
const QUICK = "-gcflags=all=-N -l -dwarf=false";

const TOOLS = {
  "nats-server": { path: "github.com/nats-io/nats-server/v2", version: "v2.15.3", flags: [] },
  nats: { path: "github.com/nats-io/natscli/nats", version: "v0.5.0", flags: [QUICK] },
  // The module's v1.75.0 holds Jaeger 2.12.
  jaeger: { path: "github.com/jaegertracing/jaeger/cmd/jaeger", version: "v1.75.0", flags: [QUICK] },
};

// Not the library's cacheDirectory(): this script runs before the package is built.
const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "lyceum", "go-tools");

/** The path of "jaeger", "nats-server" or "nats". Builds it first if need be, or waits for a build under way. */
export async function goTool(name) {
  if (!Object.hasOwn(TOOLS, name)) throw new Error(`No Go tool "${name}". Choose from ${Object.keys(TOOLS)}.`);
  const target = join(cache, `${name}-${TOOLS[name].version}`, process.platform === "win32" ? `${name}.exe` : name);
  const claim = join(dirname(target), "builder.pid");
  await mkdir(dirname(target), { recursive: true });
  // The claim only saves work: if two builds do run, each ends in an atomic rename.
  while (!existsSync(target) && (await isHeld(claim))) await setTimeout(500);
  if (existsSync(target)) return target;
  await writeFile(claim, String(process.pid));
  try {
    await build(name, target);
  } finally {
    await rm(claim, { force: true });
  }
  return target;
}

async function isHeld(claim) {
  try {
    const pid = Number(await readFile(claim, "utf8"));
    return pid > 0 && process.kill(pid, 0);
  } catch {
    return false;
  }
}

async function build(name, target) {
  const { path, version, flags } = TOOLS[name];
  const cwd = await mkdtemp(join(dirname(target), "build-"));
  const env = { ...process.env, CGO_ENABLED: "0", GOWORK: "off" };
  const go = (...args) => promisify(execFile)("go", args, { cwd, env, maxBuffer: 2 ** 26 });
  try {
    // `go install` refuses a module that has replace directives; a tool of a scratch module may have them.
    await go("mod", "init", "tools");
    await go("get", "-tool", `${path}@${version}`);
    await go("build", ...flags, "-ldflags=-s -w", "-o", "program", path);
    await rename(join(cwd, "program"), target);
  } catch (cause) {
    const reason = cause.code === "ENOENT" ? "install Go 1.25 or later." : (cause.stderr ?? cause.message).slice(-2000);
    throw new Error(`Could not build ${name} ${version}: ${reason}`, { cause });
  } finally {
    await rm(cwd, { recursive: true, force: true });
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TOOLS)) {
    const start = Date.now();
    console.log(`${await goTool(name)} (${Math.round((Date.now() - start) / 1000)} s)`);
  }
}
