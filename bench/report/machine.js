import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { availableParallelism, cpus, totalmem } from "node:os";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";

const PACKAGES = {
  Lyceum: "../..",
  "NATS client": "../../node_modules/@nats-io/transport-node",
  "OpenTelemetry SDK": "../../node_modules/@opentelemetry/sdk-trace",
  Moleculer: "../peers/moleculer/node_modules/moleculer",
};

/** The hardware and the versions that the figures belong to. */
export async function describeMachine() {
  const server = execFileSync(await findBinary(), ["--version"], { encoding: "utf8" });
  const versions = { Node: process.versions.node, "nats-server": /v(\d\S*)/.exec(server)[1] };
  for (const [name, folder] of Object.entries(PACKAGES)) {
    const file = new URL(`${folder}/package.json`, import.meta.url);
    if (existsSync(file)) versions[name] = JSON.parse(readFileSync(file, "utf8")).version;
  }
  return {
    processor: cpus()[0]?.model.trim() ?? "unknown processor",
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    system: `${process.platform} ${process.arch}`,
    versions,
  };
}
