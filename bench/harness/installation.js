// Each peer has a package of its own, so that only what a run needs is installed. A package.json in bench/ itself
// would also hide the root's, through which these files import "lyceum".
import { execFileSync, execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

/** Runs `install` in a peer's folder unless `target` there was installed from the same list. Gives the target. */
function installOnce(peer, list, target, install) {
  const cwd = fileURLToPath(new URL(`../peers/${peer}`, import.meta.url));
  const stamp = join(cwd, target, ".installed-from");
  const hash = createHash("sha256")
    .update(readFileSync(join(cwd, list)))
    .digest("hex");
  if (!existsSync(stamp) || readFileSync(stamp, "utf8") !== hash) {
    install({ cwd, stdio: ["ignore", 2, 2] });
    writeFileSync(stamp, hash);
  }
  return join(cwd, target);
}

/** Installs a peer's npm packages. Optional ones are left out, so that it finds the root's OpenTelemetry. */
export function installPackages(peer) {
  installOnce(peer, "package-lock.json", "node_modules", (options) => {
    execSync("npm ci --omit=optional --ignore-scripts --no-audit --no-fund --loglevel=error", options);
  });
}

/** Installs a peer's Python packages, and gives the path of their interpreter. */
export function installPython(peer) {
  const environment = installOnce(peer, "requirements.txt", ".venv", (options) => {
    execFileSync("python3", ["-m", "venv", ".venv"], options);
    execFileSync(join(options.cwd, ".venv/bin/python"), ["-m", "pip", "install", "-qr", "requirements.txt"], options);
  });
  return join(environment, "bin/python");
}
