// The last export of a process that is exiting and can no longer wait for a request.
import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { serialize } from "node:v8";
import { exitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { OtlpDestination } from "./destinations.js";
import type { ExportQueue } from "./export-queue.js";

/** One OTLP request for exit-export-main.ts to make. It has no body if the batch could not be encoded. */
export interface ExitExportRequest {
  destination: OtlpDestination;
  body: Uint8Array | undefined;
}

/**
 * Sends what is still queued when the process ends by `process.exit()` or an uncaught error: the telemetry of a
 * crash is the most wanted. Nothing asynchronous runs by then, so a short-lived process makes the requests.
 */
export function exportAtExit(queues: ExportQueue<unknown>[]): void {
  const batches = queues.flatMap((queue) => queue.takeAll().map((items) => ({ queue, items })));
  if (batches.length === 0) return;
  let delivered: string[] = [];
  try {
    const requests = batches.map(({ queue, items }): ExitExportRequest => {
      return { destination: queue.destination, body: queue.exporter.serialize(items) };
    });
    const { stdout } = spawnSync(process.execPath, [fileURLToPath(new URL("./exit-export-main.js", import.meta.url))], {
      input: serialize(requests),
      env: { ...process.env, NODE_OPTIONS: process.env.NODE_OPTIONS?.match(/--use-\w+-ca/g)?.join(" ") },
      stdio: ["pipe", "pipe", "ignore"],
      timeout: exitDeadline(),
      killSignal: "SIGKILL",
      windowsHide: true,
    });
    delivered = String(stdout).split("\n");
  } catch {
    // Under Node's permission model no process may be started; the loss is reported below.
  }
  for (const [index, { queue, items }] of batches.entries()) {
    if (!delivered.includes(String(index))) queue.lose(items.length, "the process exited, and a last export failed");
  }
}
