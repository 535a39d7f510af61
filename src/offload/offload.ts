// `offload()`: runs CPU-heavy functions on the offload threads, which start on demand and end when they are idle.
import { availableParallelism } from "node:os";
import { scopes } from "../agent/scope.js";
import { moduleUrl } from "../modules/module-url.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { portableSetup } from "../telemetry/setup/setup.js";
import { spans } from "../telemetry/spans.js";
import { LyceumError, messageOf } from "../wire/errors.js";
import { checkName, checkNumber } from "../wire/option-checks.js";
import { type Outcome, unwrap } from "../wire/outcome.js";
import { encodeValue } from "../wire/value-writer.js";
import { OffloadThreads } from "./offload-threads.js";
import type { OffloadRequest } from "./offload-worker.js";

const threads = new OffloadThreads();

function threadLimit(): number {
  const size = Number(process.env.LYCEUM_OFFLOAD_THREADS || availableParallelism());
  checkNumber("LYCEUM_OFFLOAD_THREADS", size, 1, 1024);
  return Math.floor(size);
}

/** Ends the threads that have no work. */
export function closeOffload(): Promise<void> {
  return threads.endIdle();
}

/**
 * Runs a module's exported function on shared worker threads, inside the current trace.
 * Cancelling the current call ends the thread. `LYCEUM_OFFLOAD_THREADS` limits their number; the default is one per core.
 */
export async function offload<T = unknown>(module: string | URL, exportName: string, ...args: unknown[]): Promise<T> {
  const url = moduleUrl("The module to offload to", module);
  checkName("The name of the function to offload to", exportName);
  const scope = scopes.getStore();
  const signal = scope?.inherited?.signal;
  const size = threadLimit();
  const body = encodeValue(args, "args");
  return (await spans.offload(exportName, async () => {
    const request: OffloadRequest = { url, exportName, body, headers: inject(), setup: portableSetup() };
    const running = threads.run(request, size, signal);
    if (threads.waiting > 0) report.offloadQueued(size, threads.waiting, scope?.agent);
    let outcome: Outcome;
    try {
      outcome = await running;
    } catch (cause) {
      signal?.throwIfAborted();
      throw new LyceumError("UNAVAILABLE", `The thread that ran ${exportName} died: ${messageOf(cause)}`, { cause });
    }
    return unwrap(outcome);
  })) as T;
}
