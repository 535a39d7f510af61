// The program of an offload thread. It runs one piece of work at a time for offload-threads.ts.
//
// A finished piece may have left timers or promises behind. What these throw, and their `process.exit()`, must not fail
// the piece that runs now. So each is traced to its piece, and the thread is replaced once it is free.
import { AsyncLocalStorage } from "node:async_hooks";
import { parentPort } from "node:worker_threads";
import { inCleanContext } from "../async/clean-context.js";
import { within } from "../async/timers.js";
import { importUserModule } from "../modules/user-module.js";
import { continuing } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { adoptSetup, flushTelemetry, type PortableSetup } from "../telemetry/setup/setup.js";
import type { Headers } from "../wire/envelope.js";
import { LyceumError, quote } from "../wire/errors.js";
import { failed, type Outcome } from "../wire/outcome.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";

/** One piece of offloaded work. */
export interface OffloadRequest {
  url: string;
  exportName: string;
  body: Uint8Array;
  headers: Headers | undefined;
  setup: PortableSetup | undefined;
}

/** What a thread tells its parent: the outcome of its piece, or that it should get no more. */
export interface OffloadReport {
  outcome?: Outcome;
  isSpoiled: boolean;
}

/** How long a spoiled thread may take to export its telemetry. */
const FLUSH_WAIT = 1000;

/** The piece that the running code was started by. */
const origins = new AsyncLocalStorage<OffloadRequest>();
let running: OffloadRequest | undefined;
/** Telemetry is set up once for each thread, from the first request that has settings. */
let adopted: Promise<unknown> | undefined;

/** Imports the module, calls its function and encodes the outcome. */
async function work({ url, exportName, body, headers, setup }: OffloadRequest): Promise<Outcome> {
  try {
    if (setup) adopted ??= inCleanContext(() => adoptSetup(setup));
    await adopted;
    const run = (await importUserModule(url))[exportName];
    if (typeof run !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", `${url} exports no function ${quote(exportName)}. Check the name.`);
    }
    const result = await continuing(headers, () => run(...(decodeValue(body) as unknown[])));
    return { kind: "result", body: encodeValue(result, "result") };
  } catch (error) {
    return failed(error);
  }
}

function tell(lyceumOffload: OffloadReport): void {
  parentPort?.postMessage({ lyceumOffload });
}

async function take(request: OffloadRequest): Promise<void> {
  running = request;
  const outcome = await origins.run(request, work, request);
  // An uncaught error may have been its outcome already.
  if (running !== request) return;
  running = undefined;
  tell({ outcome, isSpoiled: false });
  // The result does not wait for the backend.
  void flushTelemetry();
}

async function uncaught(error: unknown): Promise<void> {
  const origin = origins.getStore() ?? running;
  if (running && origin === running) {
    running = undefined;
    return tell({ outcome: failed(error), isSpoiled: true });
  }
  report.offloadThrewLate(origin?.exportName, error);
  await within(FLUSH_WAIT, flushTelemetry()).catch(() => {});
  tell({ isSpoiled: true });
}

const exit = process.exit.bind(process);
process.exit = (code) => {
  const origin = origins.getStore();
  if (!origin || origin === running) return exit(code);
  throw new Error(`process.exit(${code ?? ""}) was called after the work had ended`);
};
process.on("uncaughtException", uncaught);
parentPort?.on("message", (request) => inCleanContext(() => take(request)));
