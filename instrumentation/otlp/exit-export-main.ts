// The program that exit-export.ts starts. It reads OTLP requests from stdin, makes each once, and prints a line of JSON
// for each one that was accepted: its index, and the backend's answer in base64.
import { writeSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { deserialize } from "node:v8";
import { untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { ExitExportRequest } from "./exit-export.js";
import { createClient } from "./exporter.js";
import { requestSettings } from "./request-settings.js";
import { AS_IT_IS } from "./serializers.js";

async function exportAll(): Promise<void> {
  const requests: ExitExportRequest[] = deserialize(await buffer(process.stdin));
  const deliveries = requests.map(async ({ destination, body }, index) => {
    const outcome = await createClient(destination, requestSettings(destination), AS_IT_IS).send(body);
    if (outcome.kind !== "accepted") return;
    writeSync(1, `${JSON.stringify([index, Buffer.from(outcome.answer).toString("base64")])}\n`);
  });
  await untilExitDeadline(Promise.allSettled(deliveries));
}

void exportAll().finally(() => process.exit());
