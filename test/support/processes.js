import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

/** Whether a process runs. A zombie does not: in a container, nothing may ever reap an orphan. */
export function isRunning(pid) {
  try {
    if (process.platform === "linux") return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** A folder that lasts for this test, holding `files`: contents by relative path. */
export function scratchFolder(files = {}) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "lyceum-test-")));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), content);
  }
  return folder;
}

/**
 * Starts Node for the length of this test. `stdout` and `stderr` grow as it writes; `ended` resolves with both, its
 * `code` and its `signal`. `env` adds to this process's variables.
 */
export function startNode(args, { env, node = process.execPath, ...options } = {}) {
  const child = spawn(node, args, { ...options, env: { ...process.env, ...env } });
  onTestFinished(() => void child.kill("SIGKILL"));
  const run = { child, stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (text) => {
      run[name] += text;
    });
  }
  run.ended = new Promise((resolve, reject) => {
    child.on("error", reject);
    child.on("close", (code, signal) => resolve({ code, signal, stdout: run.stdout, stderr: run.stderr }));
  });
  return run;
}

/** Starts the built `lyceum` command, as {@link startNode} does. */
export function startLyceum(args, options) {
  return startNode([fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url)), ...args], options);
}
