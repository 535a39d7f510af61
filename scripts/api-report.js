// Writes api/, a report of what each entry point exports, so that a change to the public API shows in review.
// It reads the built package, and also writes the entry points into package.json. With --check it writes nothing, and
// fails if something is out of date.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { CompilerState, Extractor, ExtractorConfig } from "@microsoft/api-extractor";
import { ENTRY_POINTS, manifestFields } from "./entry-points.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const folder = join(root, "api");
const checking = process.argv.includes("--check");
const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
const entries = Object.entries(ENTRY_POINTS).map(([path, file]) => ({
  name: `${manifest.name}${path.slice(1).replace("/", "-")}`,
  types: join(root, `dist/cjs/${file}.d.ts`),
}));

const unbuilt = entries.find(({ types }) => !existsSync(types));
if (unbuilt) {
  console.error(`There is no ${unbuilt.types}. Run "npm run build" first.`);
  process.exit(1);
}

function configFor({ name, types }, scratch) {
  const compilerOptions = { target: "ESNext", module: "NodeNext", strict: true, skipLibCheck: true, types: ["node"] };
  return ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, "package.json"),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: types,
      newlineKind: "lf",
      compiler: { overrideTsconfig: { compilerOptions, files: entries.map((entry) => entry.types) } },
      // A type that an export only mentions is part of the promise too.
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: name,
        reportFolder: scratch,
        reportTempFolder: join(scratch, "draft"),
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: "error" } },
        extractorMessageReporting: { default: { logLevel: "none" } },
        tsdocMessageReporting: { default: { logLevel: "none" } },
      },
    },
  });
}

/** The reports, by file name. */
function extract() {
  const scratch = mkdtempSync(join(tmpdir(), "lyceum-api-"));
  try {
    const configs = entries.map((entry) => configFor(entry, scratch));
    const compilerState = CompilerState.create(configs[0], {
      additionalEntryPoints: entries.map(({ types }) => types),
    });
    const messageCallback = (message) => {
      message.handled = message.logLevel !== "error";
    };
    return new Map(
      configs.map((config, index) => {
        const file = `${entries[index].name}.api.md`;
        const { errorCount } = Extractor.invoke(config, { localBuild: true, compilerState, messageCallback });
        if (errorCount > 0) throw new Error(`The types behind ${file} have errors.`);
        return [file, readFileSync(join(scratch, file), "utf8")];
      }),
    );
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

const current = JSON.stringify({ ...manifest, ...manifestFields() }, null, 2);
if (current !== JSON.stringify(manifest, null, 2)) {
  if (checking) {
    console.error('package.json does not match scripts/entry-points.js. Run "npm run api" and commit it.');
    process.exit(1);
  }
  writeFileSync(join(root, "package.json"), `${current}\n`);
}

const reports = extract();
const committed = (file) => (existsSync(join(folder, file)) ? readFileSync(join(folder, file), "utf8") : undefined);
const files = new Set([...reports.keys(), ...(existsSync(folder) ? readdirSync(folder) : [])]);
const stale = [...files].filter((file) => committed(file) !== reports.get(file));

if (checking && stale.length > 0) {
  console.error(`Out of date in api/: ${stale.join(", ")}. If the change is meant, run "npm run api" and commit it.`);
  process.exit(1);
}
mkdirSync(folder, { recursive: true });
for (const file of stale) {
  if (reports.has(file)) writeFileSync(join(folder, file), reports.get(file));
  else rmSync(join(folder, file));
}
console.log(stale.length > 0 ? `Updated ${stale.join(", ")}.` : `The ${reports.size} reports in api/ are current.`);
