// Checks the layout of the source, which docs/internals/architecture.md describes. Imports must point one way and form no
// circle; an import of types counts like any other. Folders stay small, each file opens with a comment, and no two
// exported types share a name. An argument names another project folder to check in place of this one.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { fileURLToPath } from "node:url";

/**
 * The parts of a folder, lowest first. A part may import those before it. Parts in one inner list stand side by
 * side, and may not import each other.
 */
const ORDER = {
  src: [
    ["version", "async"],
    ...[
      "wire",
      "packaging",
      "telemetry",
      "exchange",
      "modules",
      "agent",
      "offload",
      "tasks",
      "handle",
      "runtime",
      "manager",
      "doctor",
      "http",
      "tools",
    ],
    ...["index", ["a2a", "mcp"]],
  ],
  "src/exchange": [
    "nats",
    "monitor",
    "channel",
    "storage",
    "registry",
    ["outbound", "inbound", "schedules", "embedded"],
    "exchange",
  ],
  "src/runtime": ["state", "dispatch", "lifecycle"],
};
/** The files that lie directly in this folder have no place in its order, and are only checked for circles. */
const UNORDERED_FILES = "src/runtime";

const SHARED = ["src/version", "src/async", "src/wire", "src/packaging", "src/telemetry"];
/** The folders at the top of the project, and what each may import of the others. */
const TOP_FOLDERS = {
  src: [],
  instrumentation: SHARED,
  collector: SHARED,
  testing: ["src", "instrumentation", "collector"],
  worker: ["src", "instrumentation"],
  cli: ["src", "instrumentation", "collector"],
};

/** The public types in these files refer to each other, so they may form a circle. */
const ALLOWED_CIRCLE = ["src/agent/agent.ts", "src/agent/handle.ts", "src/agent/manager.ts"];
const MAX_FILES = 15;

/**
 * What breaks in CommonJS, under Jest or in a bundle, with the files that may use it all the same. The command line is
 * exempt, since it only ever runs as it was built.
 */
const UNPORTABLE = [
  {
    pattern: /\bimport\.meta\b/,
    except: ["src/packaging/own-files.ts"],
    fault: "import.meta is lost in a bundle; use src/packaging/programs.ts or own-files.ts",
  },
  {
    pattern: /^(?!.*\basync\b)\S.*\bawait\b|^await\b/m,
    except: [],
    fault: "CommonJS has no top-level await; move it into an async function",
  },
  {
    pattern: /\bcreateRequire\b|(?<!\.)\bimport\((?!\s*"")/,
    except: ["src/packaging/native-loading.ts", "src/packaging/sdk-loader.ts"],
    fault: "a bundler or Jest would replace this way of loading a module; use src/packaging/native-loading.ts",
  },
];

const STATIC_IMPORT = /^(?:import|export)\s+(?:[\w$\s,*]*(?:\{[^}]*\})?\s*from\s*)?"([^"]+)"/gm;
const DYNAMIC_IMPORT = /\b(?:import|require)\(\s*"([^"]+)"\s*\)/g;
const MODULE_URL = /\bnew URL\(\s*"([^"]+\.js)",\s*import\.meta\.url/g;
const STRING = /"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`(?:[^`\\\n]|\\.)*`/g;
const EXPORTED_TYPE = /^export (?:declare |abstract )*(?:type|interface|class|enum) ([\w$]+)/gm;
/** A comment that documents the first declaration does not say what the file is for. */
const OPENING_COMMENT = /^(?:#!.*\n)?(?:\/\/(?!\/| biome-| @ts-) *\S|\/\*(?:(?!\*\/)[\s\S])*\*\/\n(?:\n|import ))/;

const root = process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url));

const isWithin = (file, part) => file.startsWith(`${part}/`) || file === `${part}.ts`;
const targetOf = (file, specifier) => posix.join(posix.dirname(file), specifier).replace(/\.js$/, ".ts");

function readSource(file) {
  const text = readFileSync(join(root, file), "utf8").replaceAll("\r\n", "\n");
  const code = text.replace(/^\s*(\/\*[\s\S]*?\*\/|\/\/.*)/gm, "");
  const found = (pattern) => [...code.matchAll(pattern)].map((match) => match[1]);
  const specifiers = [...new Set([...found(STATIC_IMPORT), ...found(DYNAMIC_IMPORT)])];
  return {
    file,
    unportable: UNPORTABLE.filter(({ pattern }) => pattern.test(code.replace(STRING, '""'))),
    opensWithComment: OPENING_COMMENT.test(text),
    packages: specifiers.filter((name) => !name.startsWith(".")),
    imports: specifiers.filter((name) => name.startsWith(".")).map((name) => targetOf(file, name)),
    // A module that is named by URL, such as a thread's, must obey the order too. It can't close a circle.
    modulesByUrl: found(MODULE_URL).map((name) => targetOf(file, name)),
    types: new Set(found(EXPORTED_TYPE)),
  };
}

/** The part of an ordered folder that holds a file, and its rank there: -1 if ORDER does not list it. */
function placeIn(folder, file) {
  if (!file.startsWith(`${folder}/`)) return undefined;
  if (folder === UNORDERED_FILES && posix.dirname(file) === folder) return undefined;
  const name = file.slice(folder.length + 1).replace(/\/.*|\.ts$/, "");
  return { part: `${folder}/${name}`, rank: ORDER[folder].findIndex((parts) => [parts].flat().includes(name)) };
}

/** The part whose rules forbid this import, if there is one. */
function forbiddenFor(file, target) {
  const [top] = file.split("/");
  if (!isWithin(target, top)) return TOP_FOLDERS[top].some((part) => isWithin(target, part)) ? undefined : top;
  for (const folder of Object.keys(ORDER)) {
    const [from, to] = [placeIn(folder, file), placeIn(folder, target)];
    if (from && to && from.part !== to.part && to.rank >= from.rank) return from.part;
  }
  return undefined;
}

function packageFault(file, name) {
  if (/^lyceum(\/|$)/.test(name)) return "use a relative path inside the package";
  if (/^(@nats-io\/|nats$)/.test(name) && !isWithin(file, "src/exchange")) return "only src/exchange may import NATS";
  if (!name.startsWith("@opentelemetry/") || /^(instrumentation|collector|testing)\//.test(file)) return undefined;
  if (!isWithin(file, "src/telemetry")) return "within src and cli, only src/telemetry may import OpenTelemetry";
  return /^@opentelemetry\/api(-logs)?$/.test(name) ? undefined : "src/telemetry may import the API only";
}

function* fileFaults({ file, opensWithComment, unportable, packages, imports, modulesByUrl }) {
  for (const { except, fault } of isWithin(file, "cli") ? [] : unportable) {
    if (!except.includes(file)) yield `${file}: ${fault}`;
  }
  if (!opensWithComment) yield `${file}: open it with a comment that says what it is for`;
  for (const folder of Object.keys(ORDER)) {
    const place = placeIn(folder, file);
    if (place?.rank === -1) yield `${file}: give ${place.part} a place in scripts/check-imports.js`;
  }
  for (const target of [...imports, ...modulesByUrl]) {
    const part = forbiddenFor(file, target);
    if (part) yield `${file}: ${part} may not import ${target}`;
  }
  for (const name of packages) {
    const fault = packageFault(file, name);
    if (fault) yield `${file}: imports ${name}, but ${fault}`;
  }
}

/** For each import that is part of a forbidden circle, the shortest such circle, unless an earlier one has shown it. */
function* circleFaults(sources) {
  const importsOf = new Map(sources.map(({ file, imports }) => [file, imports]));
  const shown = new Set();
  for (const { file, imports } of sources) {
    for (const target of imports) {
      // A circle that leaves the allowed files is found at the import by which it leaves them.
      if (ALLOWED_CIRCLE.includes(file) && ALLOWED_CIRCLE.includes(target)) continue;
      const wayBack = shown.has(`${file} ${target}`) ? undefined : shortestPath(importsOf, target, file);
      if (!wayBack) continue;
      const circle = [file, ...wayBack];
      for (const [index, next] of wayBack.entries()) shown.add(`${circle[index]} ${next}`);
      yield `circle: ${circle.join(" -> ")}`;
    }
  }
}

function shortestPath(importsOf, from, to) {
  // Iterating a map also visits what is added meanwhile, which makes this a breadth-first search.
  const paths = new Map([[from, [from]]]);
  for (const [file, path] of paths) {
    for (const next of importsOf.get(file) ?? []) if (!paths.has(next)) paths.set(next, [...path, next]);
  }
  return paths.get(to);
}

function* folderFaults(sources) {
  for (const [folder, files] of filesBy(sources, ({ file }) => [posix.dirname(file)])) {
    if (files.length > MAX_FILES) yield `${folder}: holds ${files.length} source files, and ${MAX_FILES} is the most`;
  }
}

function* typeNameFaults(sources) {
  for (const [name, files] of filesBy(sources, ({ types }) => types)) {
    if (files.length > 1) yield `type ${name}: exported by ${files.join(" and ")}; give each a name of its own`;
  }
}

function filesBy(sources, keysOf) {
  const files = new Map();
  for (const source of sources) {
    for (const key of keysOf(source)) files.set(key, [...(files.get(key) ?? []), source.file]);
  }
  return files;
}

const sources = Object.keys(TOP_FOLDERS)
  .filter((top) => existsSync(join(root, top)))
  .flatMap((top) => readdirSync(join(root, top), { recursive: true }).map((path) => `${top}/${path}`))
  .map((path) => path.replaceAll("\\", "/"))
  .filter((path) => path.endsWith(".ts"))
  .sort()
  .map(readSource);
const faults = [
  ...sources.flatMap((source) => [...fileFaults(source)]),
  ...circleFaults(sources),
  ...folderFaults(sources),
  ...typeNameFaults(sources),
];

if (faults.length > 0) console.error(faults.join("\n"));
else console.log(`The ${sources.length} source files keep to the layout.`);
process.exitCode = faults.length > 0 ? 1 : 0;
