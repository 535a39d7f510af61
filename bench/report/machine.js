// Describes the machine on which the figures were measured.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { availableParallelism, cpus, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";

const PACKAGES = {
  Lyceum: "../..",
  "NATS client": "../../node_modules/@nats-io/transport-node",
  "OpenTelemetry SDK": "../../node_modules/@opentelemetry/sdk-trace",
  Moleculer: "../peers/moleculer/node_modules/moleculer",
};
const NAYLENCE = { Naylence: "../peers/naylence/node_modules/@naylence/agent-sdk" };

function academyVersions() {
  const requirements = readFileSync(new URL("../peers/academy/requirements.txt", import.meta.url), "utf8");
  const python = fileURLToPath(new URL("../peers/academy/.venv/bin/python", import.meta.url));
  const Academy = /^academy-py==(.*)/m.exec(requirements)[1];
  return { Academy, Python: versionOf(python), Redis: versionOf("redis-server") };
}

function versionOf(program) {
  return /\d+\.\d+\S*/.exec(execFileSync(program, ["--version"], { encoding: "utf8" }))[0];
}

/** Starts to watch how much of the processors' time a virtual machine's host gives to others. Only Linux tells. */
export function watchSteal() {
  const ticks = () =>
    existsSync("/proc/stat") ? readFileSync("/proc/stat", "utf8").split(/\s+/).slice(1, 9).map(Number) : [];
  const before = ticks();
  return () => {
    const spent = ticks().map((count, index) => count - before[index]);
    return spent.at(-1) / spent.reduce((sum, count) => sum + count, 0) || 0;
  };
}

/** The hardware and the versions that the figures belong to. */
export async function describeMachine(figures) {
  const ran = (peer) => figures.some(({ name }) => name === peer);
  const versions = { Node: process.versions.node, "nats-server": versionOf(await findBinary()) };
  for (const [name, folder] of Object.entries({ ...PACKAGES, ...(ran("Naylence") && NAYLENCE) })) {
    const file = new URL(`${folder}/package.json`, import.meta.url);
    if (existsSync(file)) versions[name] = JSON.parse(readFileSync(file, "utf8")).version;
  }
  if (ran("Academy")) Object.assign(versions, academyVersions());
  return {
    processor: cpus()[0]?.model.trim() ?? "unknown processor",
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    system: `${process.platform} ${process.arch}`,
    versions,
  };
}
