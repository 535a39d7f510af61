// Checks that what the tests import exists: each file, and each name taken from it. Nothing else would tell, since
// tests are plain JavaScript and vitest gives `undefined` for a missing name. An import from dist/ or from the
// package's own name is checked against the TypeScript source, so no build is needed and an old one can't mislead.
// An argument names another project folder to check in place of this one.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { fileURLToPath } from "node:url";
import { parseAst } from "vitest/node";

const root = process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url));
const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));

const nameOf = (node) => node.name ?? node.value;
const sourceOf = (path) => path.replace(/^dist\/(.*)\.js$/, "$1.ts");
const parse = (file) => parseAst(readFileSync(join(root, file), "utf8"), { lang: /ts$/.test(file) ? "ts" : "js" });

/** The file that an import names: null if there is none, and undefined if it belongs to another package. */
function resolve(file, specifier) {
  let candidates;
  if (specifier.startsWith(".")) {
    const path = sourceOf(posix.join(posix.dirname(file), specifier.replace(/\?.*/, "")));
    candidates = file.endsWith(".ts") ? [path.replace(/\.js$/, ".ts"), path] : [path];
  } else if (specifier.split("/")[0] === manifest.name) {
    const entry = manifest.exports[`.${specifier.slice(manifest.name.length)}`];
    candidates = entry ? [sourceOf(posix.normalize(entry.default?.default ?? entry.default ?? entry))] : [];
  } else {
    return undefined;
  }
  return candidates.find((path) => existsSync(join(root, path))) ?? null;
}

function* nodesIn(node) {
  if (typeof node !== "object" || node === null) return;
  if (node.type) yield node;
  for (const child of Object.values(node)) yield* nodesIn(child);
}

/** The variables that a declaration such as `const { a, b: [c] } = …` makes. */
function declaredNames(node) {
  if (node?.type === "Identifier") return [node.name];
  const parts = node && (node.declarations ?? node.properties ?? node.elements);
  const inner = node && (node.id ?? node.value ?? node.left ?? node.argument);
  return (parts ?? (inner ? [inner] : [])).flatMap(declaredNames);
}

/** The names that one statement exports at run time. Types are not among them. */
function exportedBy(file, node) {
  if (node.exportKind === "type") return [];
  if (node.type === "ExportDefaultDeclaration") return ["default"];
  if (node.type === "ExportAllDeclaration") {
    if (node.exported) return [nameOf(node.exported)];
    const target = resolve(file, node.source.value);
    return target ? exportsOf(target).filter((name) => name !== "default") : [];
  }
  if (node.type !== "ExportNamedDeclaration") return [];
  const listed = node.specifiers.filter(({ exportKind }) => exportKind !== "type");
  return [...listed.map(({ exported }) => nameOf(exported)), ...declaredNames(node.declaration)];
}

const exportsByFile = new Map();

function exportsOf(file) {
  if (!exportsByFile.has(file)) {
    // Set first, so that two files which export all of each other do not loop.
    exportsByFile.set(file, []);
    const names = parse(file).body.flatMap((node) => exportedBy(file, node));
    exportsByFile.set(file, names);
  }
  return exportsByFile.get(file);
}

/** The module that a node imports, if it names one literally, and the names that it takes from it. */
function importAt(node) {
  if (node.type === "VariableDeclarator" && node.init?.argument?.type === "ImportExpression") {
    const keys = (node.id.properties ?? []).filter(({ key, computed }) => key && !computed);
    return { specifier: node.init.argument.source.value, names: keys.map(({ key }) => nameOf(key)) };
  }
  if (node.importKind === "type" || node.exportKind === "type") return {};
  const names = (node.specifiers ?? []).flatMap(({ type, importKind, exportKind, imported, local }) => {
    if (type === "ImportNamespaceSpecifier" || importKind === "type" || exportKind === "type") return [];
    return type === "ImportDefaultSpecifier" ? "default" : nameOf(imported ?? local);
  });
  return { specifier: node.source?.value, names };
}

function* faultsIn(file) {
  for (const node of nodesIn(parse(file))) {
    const { specifier, names } = importAt(node);
    const target = typeof specifier === "string" ? resolve(file, specifier) : undefined;
    if (target === null) yield `${file}: imports ${specifier}, which does not exist`;
    if (!target || !/\.(m?js|ts)$/.test(target)) continue;
    for (const name of names) {
      if (!exportsOf(target).includes(name)) yield `${file}: imports ${name}, which ${target} does not export`;
    }
  }
}

// TypeScript files in test/ are left to the compiler.
const files = readdirSync(join(root, "test"), { recursive: true })
  .map((path) => `test/${path.replaceAll("\\", "/")}`)
  .filter((path) => /\.m?js$/.test(path) && !/\/(node_modules|fixtures\/data)\//.test(path))
  .sort();
const faults = new Set(files.flatMap((file) => [...faultsIn(file)]));

if (faults.size > 0) console.error([...faults].join("\n"));
else console.log(`The imports of ${files.length} test files exist.`);
process.exitCode = faults.size > 0 ? 1 : 0;
