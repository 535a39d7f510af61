// Makes dist/cjs, the copy of the package that `require` gets, from the ES modules in dist/. Node could require those
// itself, but Jest and tsx load CommonJS their own way. It has no command line, since that always runs as ES modules.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, join, relative, sep } from "node:path";
import { build } from "esbuild";

const OPTIONS = { format: "cjs", platform: "node", target: "node20", bundle: true, logLevel: "error" };

const packageOf = (specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)[0];
const fileOf = (specifier) => `${specifier.replaceAll("/", "+")}.js`;

/** Converts `files`, which are paths within dist/. */
export async function buildCommonJs(root, files) {
  const [dist, outdir] = [join(root, "dist"), join(root, "dist/cjs")];
  const copies = join(outdir, "packages");
  /** What is imported from each package that has to be converted. */
  const toConvert = new Map();

  function resolveImport({ path, kind, resolveDir }) {
    // If esbuild found the file itself, it would apply Node's rule for default imports, which ignores `__esModule`.
    if (kind === "entry-point") return { path };
    const name = packageOf(path);
    if (path.startsWith(".") || isBuiltin(path) || offersCommonJs(root, name)) return { path, external: true };
    toConvert.set(name, (toConvert.get(name) ?? new Set()).add(path));
    const copy = relative(join(outdir, relative(dist, resolveDir)), join(copies, fileOf(path)));
    return { path: `./${copy.replaceAll(sep, "/")}`, external: true };
  }

  /** Jest has no `import()`. One whose argument is not a literal loads a user's module, and stays as it is. */
  function loadFile({ path }) {
    const text = readFileSync(path, "utf8");
    return { contents: text.replace(/\bimport\(("[^"]+")\)/g, "Promise.resolve().then(() => require($1))") };
  }

  await build({
    ...OPTIONS,
    entryPoints: files.filter((file) => file.endsWith(".js")).map((file) => join(dist, file)),
    outbase: dist,
    outdir,
    absWorkingDir: dist,
    define: { "import.meta.url": "undefined" },
    plugins: [
      {
        name: "one file for each module",
        setup(plugin) {
          plugin.onResolve({ filter: /./ }, resolveImport);
          plugin.onLoad({ filter: /./ }, loadFile);
        },
      },
    ],
  });
  for (const file of files.filter((file) => file.endsWith(".cjs"))) {
    mkdirSync(dirname(join(outdir, file)), { recursive: true });
    copyFileSync(join(dist, file), join(outdir, file));
  }
  await Promise.all([...toConvert.values()].map((specifiers) => convertPackage(root, [...specifiers].sort(), copies)));
  writeFileSync(join(outdir, "package.json"), `${JSON.stringify({ type: "commonjs" })}\n`);
}

/** Whether a package has a CommonJS build that Jest can load: one that needs no ES module in turn. */
function offersCommonJs(root, name) {
  const manifest = JSON.parse(readFileSync(join(root, "node_modules", name, "package.json"), "utf8"));
  if (manifest.type !== "module") return true;
  const needed = Object.keys(manifest.dependencies ?? {});
  return JSON.stringify(manifest.exports ?? {}).includes('"require"') && needed.every((n) => offersCommonJs(root, n));
}

/**
 * Makes one CommonJS file of a package's entry points, so that they share its classes, and a small file for each of
 * them. The large file ends with the licences of the code in it.
 */
async function convertPackage(root, specifiers, folder) {
  const contents = specifiers.map((specifier, index) => `export * as entry${index} from "${specifier}";`).join("\n");
  const { outputFiles, metafile } = await build({
    ...OPTIONS,
    stdin: { contents, resolveDir: root },
    absWorkingDir: root,
    preserveSymlinks: true,
    metafile: true,
    write: false,
  });
  const sources = Object.keys(metafile.inputs).flatMap(
    (path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? [],
  );
  const licences = [...new Set(sources)].map((source) => {
    const file = readdirSync(join(root, source)).find((name) => /^licen[cs]e/i.test(name));
    if (!file) throw new Error(`${source} has no licence file, so it can't be copied into dist/cjs.`);
    return `\n${source}\n\n${readFileSync(join(root, source, file), "utf8")}`.replace(/^/gm, "// ");
  });
  const whole = fileOf(`${packageOf(specifiers[0])}.whole`);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, whole), [outputFiles[0].text, ...licences].join("\n"));
  for (const [index, specifier] of specifiers.entries()) {
    const text = `module.exports = { __esModule: true, ...require("./${whole}").entry${index} };\n`;
    writeFileSync(join(folder, fileOf(specifier)), text);
  }
}
