// Compiles the package into dist/, as ES modules, and into dist/cjs, as CommonJS with the type declarations. Each source
// map holds its source text, since the package does not include src/.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, posix } from "node:path";
import { fileURLToPath } from "node:url";
import { buildCommonJs } from "./build-commonjs.js";
import { ENTRY_POINTS } from "./entry-points.js";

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
rmSync(join(root, "dist/cjs/cli"), { recursive: true });

// The supervisor travels as text, so that an embedded server starts from any bundle or archive.
const supervisor = join(root, "dist/src/exchange/embedded/server-supervisor");
const text = readFileSync(`${supervisor}.js`, "utf8").replace(/^\/\/# sourceMappingURL=.*/m, "");
writeFileSync(`${supervisor}-text.js`, `export const SUPERVISOR_TEXT = ${JSON.stringify(text)};\n`);

for (const file of Object.values(ENTRY_POINTS)) {
  const path = join(root, "dist", file);
  const pathTo = (target) => posix.relative(posix.dirname(file), target).replace(/^(?!\.)/, "./");
  // Both formats share one set of declarations. With two, an agent from CommonJS would not fit an ES module's types.
  writeFileSync(`${path}.d.ts`, `export * from "${pathTo(`cjs/${file}.js`)}";\n`);
  // This must run before any package loads. It shares the line of the opening comment, so the source map stays right.
  const first = `import "${pathTo("src/packaging/bundled-require.js")}";`;
  writeFileSync(`${path}.js`, `${first} ${readFileSync(`${path}.js`, "utf8")}`);
}

const modules = readdirSync(join(root, "dist"), { recursive: true })
  .map((path) => path.replaceAll("\\", "/"))
  .filter((path) => /\.c?js$/.test(path) && !/^(cli|collector\/viewer)\//.test(path));
await buildCommonJs(root, modules);
