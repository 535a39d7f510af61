// Compiles the package into dist/. Each source map holds its source text, since the package does not include src/.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const tsc = join(dirname(createRequire(import.meta.url).resolve("typescript/package.json")), "bin/tsc");

function compile(project, ...flags) {
  try {
    execFileSync(process.execPath, [tsc, "-p", join(root, project), ...flags], { stdio: ["ignore", 2, 2] });
  } catch {
    process.exit(1);
  }
}

rmSync(join(root, "dist"), { recursive: true, force: true });

// The viewer runs in a browser, so it has its own compiler settings, and files that are only copied. The collector
// serves no source maps, so it gets none. It goes first, so that the files it shares with the collector keep theirs.
compile("collector/viewer/tsconfig.json", "--sourceMap", "false", "--inlineSources", "false");
cpSync(join(root, "collector/viewer"), join(root, "dist/collector/viewer"), {
  recursive: true,
  filter: (path) => !/\.(ts|json)$/.test(path),
});

compile("tsconfig.json");
chmodSync(join(root, "dist/cli/main.js"), 0o755);
