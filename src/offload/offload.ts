// `offload()`: runs CPU-heavy functions on the offload threads, which start on demand and end when they are idle.
import { availableParallelism } from "node:os";
import type Tinypool from "tinypool";
import { scopes } from "../agent/scope.js";
import { moduleUrl } from "../modules/module-url.js";
import { inheritedFlags } from "../modules/node-flags.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { portableSetup } from "../telemetry/setup/setup.js";
import { spans } from "../telemetry/spans.js";
import { LyceumError, messageOf } from "../wire/errors.js";
import { checkName, checkNumber } from "../wire/option-checks.js";
import { type Outcome, unwrap } from "../wire/outcome.js";
import { encodeValue } from "../wire/value-writer.js";
import type { OffloadRequest } from "./offload-worker.js";

const IDLE_TIMEOUT = 5000;

let threads: Promise<Tinypool> | undefined;
/** Those running and those queued. The threads are never ended while there are any. */
let openRequests = 0;
let idleTimer: NodeJS.Timeout | undefined;

function threadLimit(): number {
  const size = Number(process.env.LYCEUM_OFFLOAD_THREADS || availableParallelism());
  checkNumber("LYCEUM_OFFLOAD_THREADS", size, 1, 1024);
  return Math.floor(size);
}

async function startThreads(maxThreads: number): Promise<Tinypool> {
  const { default: Threads } = await import("tinypool");
  const filename = new URL("./offload-worker.js", import.meta.url).href;
  // Between requests a worker must run its event loop, or it would never export its spans.
  const options = { minThreads: 0, maxThreads, idleTimeout: IDLE_TIMEOUT, useAtomics: false };
  return new Threads({ filename, ...options, execArgv: inheritedFlags("thread") });
}

/** Ends the threads, unless they have work. */
export async function closeOffload(): Promise<void> {
  if (openRequests > 0 || !threads) return;
  const closing = threads;
  threads = undefined;
  clearTimeout(idleTimer);
  await (await closing).destroy();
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
    if (++openRequests > size) report.offloadQueued(size, openRequests - size, scope?.agent);
    clearTimeout(idleTimer);
    threads ??= startThreads(size);
    let outcome: Outcome;
    try {
      outcome = await (await threads).run(request, { signal });
    } catch (cause) {
      signal?.throwIfAborted();
      throw new LyceumError("UNAVAILABLE", `The thread that ran ${exportName} died: ${messageOf(cause)}`, { cause });
    } finally {
      if (--openRequests === 0) idleTimer = setTimeout(closeOffload, IDLE_TIMEOUT).unref();
    }
    return unwrap(outcome);
  })) as T;
}
