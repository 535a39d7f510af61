// Checks that imports point one way, form no cycle, and reach NATS and OpenTelemetry only from their own folders.
// `import type` and `export type` vanish at run time, so they may point anywhere.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { fileURLToPath } from "node:url";

/** The parts of src/. Each may import those before it. */
const ORDER = "version wire telemetry exchange agent tasks handle runtime manager index testing a2a cli"
  .split(" ")
  .map((name) => `src/${name}`);
const BESIDE = ["instrumentation", "collector"];
const SHARED = ["src/version", "src/wire", "src/telemetry"];

const STATIC = /^(?:import|export)\s+(?!type\s)(?:[\w$\s,*]*(?:\{[^}]*\})?\s*from\s*)?"([^"]+)"/gm;
const DYNAMIC = /(?<!typeof )\b(?:import|require)\(\s*"([^"]+)"\s*\)(?!\.[A-Z])/g;

const root = process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url));

function partOf(file) {
  const [top, next] = file.split("/");
  return top === "src" ? `src/${next.replace(/\.ts$/, "")}` : top;
}

function mayImport(from, to) {
  if (from === to) return true;
  if (BESIDE.includes(from)) return SHARED.includes(to);
  if (BESIDE.includes(to)) return from === "src/cli" || (from === "src/testing" && to === "instrumentation");
  return ORDER.includes(to) && ORDER.indexOf(to) < ORDER.indexOf(from);
}

function packageFault(part, name) {
  if (/^lyceum(\/|$)/.test(name)) return "use a relative path inside the package";
  if (/^(@nats-io\/|nats$)/.test(name) && part !== "src/exchange") return "only src/exchange may import NATS";
  if (!name.startsWith("@opentelemetry/") || BESIDE.includes(part) || part === "src/testing") return undefined;
  if (part !== "src/telemetry") return "within src, only src/telemetry may import OpenTelemetry";
  return /^@opentelemetry\/api(-logs)?$/.test(name) ? undefined : "src/telemetry may import the API only";
}

function importsOf(file) {
  const code = readFileSync(join(root, file), "utf8").replace(/^\s*(\/\*[\s\S]*?\*\/|\/\/.*)/gm, "");
  return [...code.matchAll(STATIC), ...code.matchAll(DYNAMIC)].map((match) => match[1]);
}

function* cyclesIn(graph) {
  const seen = new Set();
  function* visit(file, trail) {
    if (trail.includes(file)) yield [...trail.slice(trail.indexOf(file)), file];
    if (seen.has(file)) return;
    seen.add(file);
    for (const next of graph.get(file) ?? []) yield* visit(next, [...trail, file]);
  }
  for (const file of graph.keys()) yield* visit(file, []);
}

const files = ["src", ...BESIDE]
  .filter((top) => existsSync(join(root, top)))
  .flatMap((top) => readdirSync(join(root, top), { recursive: true }).map((path) => `${top}/${path}`))
  .map((path) => path.replaceAll("\\", "/"))
  .filter((path) => path.endsWith(".ts"))
  .sort();
const graph = new Map(files.map((file) => [file, new Set()]));
const faults = [];

for (const file of files) {
  const part = partOf(file);
  if (![...ORDER, ...BESIDE].includes(part)) faults.push(`${file}: give ${part} a place in scripts/check-imports.js`);
  for (const name of importsOf(file)) {
    if (name.startsWith(".")) {
      const target = posix.join(posix.dirname(file), name).replace(/\.js$/, ".ts");
      graph.get(file).add(target);
      if (!mayImport(part, partOf(target))) faults.push(`${file}: ${part} may not import ${target}`);
    } else if (packageFault(part, name)) {
      faults.push(`${file}: imports ${name}, but ${packageFault(part, name)}`);
    }
  }
}
for (const cycle of cyclesIn(graph)) faults.push(`cycle: ${cycle.join(" -> ")}`);

if (faults.length > 0) console.error(faults.join("\n"));
else console.log(`The imports of ${files.length} files point one way.`);
process.exitCode = faults.length > 0 ? 1 : 0;
