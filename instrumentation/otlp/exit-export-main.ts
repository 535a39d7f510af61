// The program that exit-export.ts starts. It reads OTLP requests from stdin, makes them, and prints the index of each
// one that was delivered.
import { writeSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { deserialize } from "node:v8";
import { exitDeadline, untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { ExitExportRequest } from "./exit-export.js";
import { OtlpExporter } from "./exporter.js";

const requests: ExitExportRequest[] = deserialize(await buffer(process.stdin));
const exporters = new Map<ExitExportRequest["destination"], OtlpExporter>();

const deliveries = requests.map(async ({ destination, body }, index) => {
  const exporter = exporters.get(destination) ?? new OtlpExporter(destination);
  exporters.set(destination, exporter);
  if (body && (await exporter.sendOnce(body, exitDeadline()))) writeSync(1, `${index}\n`);
});
await untilExitDeadline(Promise.allSettled(deliveries));
process.exit();
