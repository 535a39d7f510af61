import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { serialize } from "node:v8";
import { exitDeadline } from "../../src/telemetry/setup/setup.js";
import type { Batches } from "./batches.js";
import type { OtlpDestination } from "./destinations.js";

/** One request for the courier to make. */
export interface Parcel {
  destination: OtlpDestination;
  body: Uint8Array | undefined;
}

/**
 * Sends what is still queued when the process ends by `process.exit()` or an uncaught error: the telemetry of a
 * crash is the most wanted. Nothing asynchronous runs by then, so a short-lived process makes the requests.
 */
export function exportAtExit(queues: Batches<unknown>[]): void {
  const batches = queues.flatMap((queue) => queue.takeAll().map((items) => ({ queue, items })));
  if (batches.length === 0) return;
  let delivered: string[] = [];
  try {
    const parcels = batches.map(({ queue, items }): Parcel => {
      return { destination: queue.destination, body: queue.exporter.serialize(items) };
    });
    const { stdout } = spawnSync(process.execPath, [fileURLToPath(new URL("./courier.js", import.meta.url))], {
      input: serialize(parcels),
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
