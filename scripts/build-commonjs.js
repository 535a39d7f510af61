// Makes dist/cjs, the copy of the package that `require` gets, from the ES modules in dist/. Node could require those
// itself, but Jest and tsx load CommonJS their own way. It has no command line, since that always runs as ES modules.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, join, relative, sep } from "node:path";
import { build } from "esbuild";

const OPTIONS = { format: "cjs", platform: "node", target: "node20", bundle: true, logLevel: "error" };

/** Converts `files`, which are paths within dist/. */
export async function buildCommonJs(root, files) {
  const [dist, outdir] = [join(root, "dist"), join(root, "dist/cjs")];
  const esmOnly = new Set();
  const copyOf = (specifier) => join(outdir, "packages", `${specifier}.js`);

  function resolveImport({ path, kind, resolveDir }) {
    if (kind === "entry-point") return undefined;
    if (path.startsWith(".") || isBuiltin(path) || offersCommonJs(root, path)) return { path, external: true };
    esmOnly.add(path);
    const copy = relative(join(outdir, relative(dist, resolveDir)), copyOf(path));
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
  await Promise.all([...esmOnly].map((specifier) => convertPackage(root, specifier, copyOf(specifier))));
  writeFileSync(join(outdir, "package.json"), `${JSON.stringify({ type: "commonjs" })}\n`);
}

function offersCommonJs(root, specifier) {
  const [name] = /^(@[^/]+\/)?[^/]+/.exec(specifier);
  const { type, exports } = JSON.parse(readFileSync(join(root, "node_modules", name, "package.json"), "utf8"));
  return type !== "module" || JSON.stringify(exports ?? {}).includes('"require"');
}

/** Makes one CommonJS file of a package that has only ES modules. It ends with the licences of the code in it. */
async function convertPackage(root, specifier, outfile) {
  const { outputFiles, metafile } = await build({
    ...OPTIONS,
    entryPoints: [specifier],
    absWorkingDir: root,
    preserveSymlinks: true,
    metafile: true,
    write: false,
  });
  const folders = Object.keys(metafile.inputs).map((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)[0]);
  const licences = [...new Set(folders)].map((folder) => {
    const file = readdirSync(join(root, folder)).find((name) => /^licen[cs]e/i.test(name));
    if (!file) throw new Error(`${folder} has no licence file, so it can't be copied into dist/cjs.`);
    return `\n${folder}\n\n${readFileSync(join(root, folder, file), "utf8")}`.replace(/^/gm, "// ");
  });
  mkdirSync(dirname(outfile), { recursive: true });
  writeFileSync(outfile, [outputFiles[0].text, ...licences].join("\n"));
}
