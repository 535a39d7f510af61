// Packs the tarball and fetches the versions of Node, once for all the package tests.
import { cpSync, existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { base, checkout, succeed } from "./commands.js";

/** The working tree as a git repository and as a tarball. Packing rebuilds dist/, so it is done in a copy. */
async function publish(cwd) {
  const listed = await succeed(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    cwd: checkout,
  });
  for (const file of listed.stdout.split("\0").filter((file) => file && existsSync(join(checkout, file)))) {
    mkdirSync(dirname(join(cwd, file)), { recursive: true });
    cpSync(join(checkout, file), join(cwd, file));
  }
  const git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  for (const args of [["init"], ["add", "."], ["commit", "-m", "Snapshot"]]) await succeed([...git, ...args], { cwd });
  symlinkSync(join(checkout, "node_modules"), join(cwd, "node_modules"), "junction");
  const [{ filename, files }] = JSON.parse((await succeed(["npm", "pack", "--json"], { cwd })).stdout);
  return { tarball: join(cwd, filename), gitUrl: `git+${pathToFileURL(cwd)}`, files: files.map(({ path }) => path) };
}

/** The PATH of a user who has this major version of Node, which comes from its npm package unless it is running. */
async function pathWithNode(major, cwd) {
  if (process.versions.node.startsWith(`${major}.`)) return dirname(process.execPath) + delimiter + base.PATH;
  const name = `node-${process.platform === "darwin" && process.arch === "arm64" ? "bin-" : ""}${process.platform}-${process.arch}`;
  writeFileSync(join(cwd, "package.json"), "{}");
  await succeed(["npm", "install", `${name}@${major}`], { cwd });
  return join(cwd, "node_modules", name, "bin") + delimiter + base.PATH;
}

export default async function setup({ provide }) {
  const scratch = realpathSync(mkdtempSync(join(tmpdir(), "lyceum-package-")));
  const newFolder = () => mkdtempSync(join(scratch, "folder-"));
  const [published, ...paths] = await Promise.all([
    publish(newFolder()),
    ...[20, 22, 24].map(async (major) => [major, await pathWithNode(major, newFolder())]),
  ]);
  provide("package", { scratch, published, paths: Object.fromEntries(paths) });
  return () => rmSync(scratch, { recursive: true, force: true });
}
