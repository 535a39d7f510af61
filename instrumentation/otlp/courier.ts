// The process that last-export.ts starts. It reads parcels from stdin, and prints the index of each one delivered.
import { writeSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { deserialize } from "node:v8";
import { exitDeadline, waitAtMost } from "../../src/telemetry/setup/setup.js";
import { Exporter } from "./exporter.js";
import type { Parcel } from "./last-export.js";

const parcels: Parcel[] = deserialize(await buffer(process.stdin));
const exporters = new Map<Parcel["destination"], Exporter>();

const deliveries = parcels.map(async ({ destination, body }, index) => {
  const exporter = exporters.get(destination) ?? new Exporter(destination);
  exporters.set(destination, exporter);
  if (body && (await exporter.sendOnce(body, exitDeadline()))) writeSync(1, `${index}\n`);
});
await waitAtMost(exitDeadline(), Promise.allSettled(deliveries));
process.exit();
