// The last export of a process that is exiting and can no longer wait for a request.
import { spawnSync } from "node:child_process";
import { serialize } from "node:v8";
import { locateProgram } from "../../src/packaging/programs.js";
import { toText } from "../../src/telemetry/logs/fields.js";
import { exitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { OtlpDestination } from "./destinations.js";
import { type ExportQueue, PAUSED_AT_END } from "./export-queue.js";
import { serializerFor } from "./serializers.js";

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
  const batches = queues.flatMap((queue) => {
    const left = queue.takeAll();
    if (queue.exporter.pauseLeft === 0) return left.map((items) => ({ queue, items }));
    if (left.length > 0) queue.lose(left.flat(), PAUSED_AT_END);
    return [];
  });
  if (batches.length === 0) return;
  /** The answers in base64, by the index of the batch. */
  let answers = new Map<number, string>();
  let failure = "the process exited, and a last export failed";
  try {
    const requests = batches.map(({ queue, items }): ExitExportRequest => {
      const { destination } = queue.exporter;
      return { destination, body: serializerFor(destination).serializeRequest(queue.rules.requestOf(items)) };
    });
    const { file, argv, nodeOptions } = locateProgram("exit-export");
    const trustFlags = process.env.NODE_OPTIONS?.match(/--use-\w+-ca/g) ?? [];
    const { stdout } = spawnSync(process.execPath, [file, ...argv], {
      input: serialize(requests),
      env: { ...process.env, NODE_OPTIONS: [nodeOptions, ...trustFlags].join(" ") },
      stdio: ["pipe", "pipe", "ignore"],
      timeout: exitDeadline(),
      killSignal: "SIGKILL",
      windowsHide: true,
    });
    const lines = String(stdout).split("\n").slice(0, -1);
    answers = new Map(lines.map((line) => JSON.parse(line)));
  } catch (error) {
    // Node's permission model may forbid a process, and a bundle may lack the program.
    failure += ` (${toText((error as Error).message)})`;
  }
  for (const [index, { queue, items }] of batches.entries()) {
    const answer = answers.get(index);
    if (answer === undefined) queue.lose(items, failure);
    else queue.account(items, { kind: "accepted", answer: Buffer.from(answer, "base64") });
  }
}
