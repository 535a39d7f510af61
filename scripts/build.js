// Compiles the package into dist/.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const tsc = join(dirname(createRequire(import.meta.url).resolve("typescript/package.json")), "bin/tsc");

function compile(project) {
  try {
    execFileSync(process.execPath, [tsc, "-p", join(root, project)], { stdio: ["ignore", 2, 2] });
  } catch {
    process.exit(1);
  }
}

rmSync(join(root, "dist"), { recursive: true, force: true });
compile("tsconfig.json");
chmodSync(join(root, "dist/cli/main.js"), 0o755);

// The viewer runs in a browser, so it has its own compiler settings, and files that are only copied.
if (existsSync(join(root, "collector/viewer"))) {
  compile("collector/viewer/tsconfig.json");
  cpSync(join(root, "collector/viewer"), join(root, "dist/collector/viewer"), {
    recursive: true,
    filter: (path) => !/\.(ts|json)$/.test(path),
  });
}
