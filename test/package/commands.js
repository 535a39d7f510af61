import { execFile } from "node:child_process";
import { delimiter } from "node:path";
import { fileURLToPath } from "node:url";

/** The checkout under test. */
export const checkout = fileURLToPath(new URL("../..", import.meta.url));

/** A user's environment: without what `npm run` and vitest add, which would lead back to the checkout. */
export const base = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|VITEST|INIT_CWD|NODE_ENV|NODE_PATH|OTEL_)/.test(name)),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.includes("node_modules"))
    .join(delimiter),
  NO_COLOR: "1",
  // No tool reports its use, or looks for a newer version of itself.
  DO_NOT_TRACK: "1",
  NEXT_TELEMETRY_DISABLED: "1",
  YARN_ENABLE_TELEMETRY: "0",
  npm_config_update_notifier: "false",
  npm_config_audit: "false",
  npm_config_fund: "false",
  npm_config_prefer_offline: "true",
  // Beside a running npm install, a last export can take longer than the usual deadline.
  LYCEUM_TELEMETRY_EXIT_TIMEOUT: "30000",
};

/** On a busy machine, loading modules can block a program for long enough to be reported. That is no fault here. */
export const withoutStalls = (text) => text.replace(/^lyceum warn.*The event loop was blocked.*\n(\s+.*\n)*/gm, "");

/** Runs a program to its end. One that does not exit by itself is killed, and has no `code`. */
export function execute([program, ...args], { cwd, env, timeout = 300_000 } = {}) {
  return new Promise((resolve) => {
    const options = { cwd, env: { ...base, ...env }, timeout, killSignal: "SIGKILL", maxBuffer: 2 ** 26 };
    execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, stdout, stderr: withoutStalls(stderr) }),
    );
  });
}

/** Runs a program, and throws unless it succeeds. */
export async function succeed(command, options) {
  const result = await execute(command, { timeout: 600_000, ...options });
  if (result.code !== 0) throw new Error(`${command.join(" ")} failed:\n${result.stdout}\n${result.stderr}`);
  return result;
}
