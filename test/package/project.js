import { execFile } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { afterAll, onTestFinished } from "vitest";
import { startCollector } from "../../dist/collector/index.js";

/** The checkout under test. */
export const checkout = fileURLToPath(new URL("../..", import.meta.url));

const scratch = realpathSync(mkdtempSync(join(tmpdir(), "lyceum-package-")));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

/** A user's environment: without what `npm run` and vitest add, which would lead back to the checkout. */
const base = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|VITEST|INIT_CWD|NODE_ENV|NODE_PATH|OTEL_)/.test(name)),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.includes("node_modules"))
    .join(delimiter),
  NO_COLOR: "1",
  // Beside a running npm install, a last export can take longer than the usual deadline.
  LYCEUM_TELEMETRY_EXIT_TIMEOUT: "30000",
};

/** Runs a program to its end. One that does not exit by itself is killed, and has no `code`. */
export function execute([program, ...args], { cwd, env, timeout = 120_000 } = {}) {
  return new Promise((resolve) => {
    const options = { cwd, env: { ...base, ...env }, timeout, killSignal: "SIGKILL", maxBuffer: 2 ** 26 };
    execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, stdout, stderr }),
    );
  });
}

async function succeed(command, options) {
  const result = await execute(command, { timeout: 600_000, ...options });
  if (result.code !== 0) throw new Error(`${command.join(" ")} failed:\n${result.stdout}\n${result.stderr}`);
  return result;
}

/** A new, empty folder outside the checkout. */
export function newFolder() {
  return mkdtempSync(join(scratch, "folder-"));
}

/** The working tree as a git repository and as a tarball. Packing rebuilds dist/, so it is done in a copy. */
export async function publish() {
  const cwd = newFolder();
  const listed = await succeed(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    cwd: checkout,
  });
  for (const file of listed.stdout.split("\0").filter((file) => file && existsSync(join(checkout, file)))) {
    mkdirSync(dirname(join(cwd, file)), { recursive: true });
    cpSync(join(checkout, file), join(cwd, file));
  }
  const git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  for (const args of [["init"], ["add", "."], ["commit", "-m", "Snapshot"]]) await succeed([...git, ...args], { cwd });
  symlinkSync(join(checkout, "node_modules"), join(cwd, "node_modules"), "junction");
  const [{ filename, files }] = JSON.parse((await succeed(["npm", "pack", "--json"], { cwd })).stdout);
  return { tarball: join(cwd, filename), gitUrl: `git+${pathToFileURL(cwd)}`, files: files.map(({ path }) => path) };
}

/** The PATH of a user who has this major version of Node, which comes from its npm package unless it is running. */
export async function pathWithNode(major) {
  if (process.versions.node.startsWith(`${major}.`)) return dirname(process.execPath) + delimiter + base.PATH;
  const name = `node-${process.platform === "darwin" && process.arch === "arm64" ? "bin-" : ""}${process.platform}-${process.arch}`;
  const project = await newProject();
  await project.install(`${name}@${major}`);
  return join(project.folder, "node_modules", name, "bin") + delimiter + base.PATH;
}

/** A user's project, holding the programs in fixtures/. */
export async function newProject({ PATH = base.PATH } = {}) {
  const folder = newFolder();
  const write = (name, text) => writeFileSync(join(folder, name), text);
  write("package.json", JSON.stringify({ private: true, type: "module" }));
  cpSync(fileURLToPath(new URL("fixtures", import.meta.url)), folder, { recursive: true });
  return {
    folder,
    PATH,
    write,
    run: (command, env) => execute(command, { cwd: folder, env: { PATH, ...env } }),
    install: (...packages) =>
      succeed(["npm", "install", "--no-audit", "--no-fund", "--prefer-offline", ...packages], {
        cwd: folder,
        env: { PATH },
      }),
  };
}

/** A collector for this test, and the variables that send a program's telemetry to it. */
export async function newCollector() {
  const collector = await startCollector();
  onTestFinished(collector.close);
  return { collector, env: { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, OTEL_LOGS_EXPORTER: "otlp" } };
}
