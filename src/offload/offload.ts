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

const IDLE = 5000;

let pool: Promise<Tinypool> | undefined;
let jobs = 0;
let idle: NodeJS.Timeout | undefined;

function poolSize(): number {
  const size = Number(process.env.LYCEUM_OFFLOAD_THREADS || availableParallelism());
  checkNumber("LYCEUM_OFFLOAD_THREADS", size, 1, 1024);
  return Math.floor(size);
}

async function openPool(maxThreads: number): Promise<Tinypool> {
  const { default: Pool } = await import("tinypool");
  const filename = new URL("./offload-worker.js", import.meta.url).href;
  // Between jobs a worker must run its event loop, or it would never export its spans.
  const options = { minThreads: 0, maxThreads, idleTimeout: IDLE, useAtomics: false };
  return new Pool({ filename, ...options, execArgv: inheritedFlags("thread") });
}

/** Ends the threads, unless they have work. */
export async function closeOffload(): Promise<void> {
  if (jobs > 0 || !pool) return;
  const closing = pool;
  pool = undefined;
  clearTimeout(idle);
  await (await closing).destroy();
}

/**
 * Runs a module's exported function on a pool of worker threads, inside the current trace.
 * Cancelling the current call ends the thread. `LYCEUM_OFFLOAD_THREADS` sets the size; the default is one per core.
 */
export async function offload<T = unknown>(module: string | URL, exportName: string, ...args: unknown[]): Promise<T> {
  const url = moduleUrl("The module to offload to", module);
  checkName("The name of the function to offload to", exportName);
  const scope = scopes.getStore();
  const signal = scope?.inherited?.signal;
  const size = poolSize();
  const body = encodeValue(args, "args");
  return (await spans.offload(exportName, async () => {
    const job: OffloadRequest = { url, exportName, body, headers: inject(), setup: portableSetup() };
    if (++jobs > size) report.offloadQueued(size, jobs - size, scope?.agent);
    clearTimeout(idle);
    pool ??= openPool(size);
    let outcome: Outcome;
    try {
      outcome = await (await pool).run(job, { signal });
    } catch (cause) {
      signal?.throwIfAborted();
      throw new LyceumError("UNAVAILABLE", `The thread that ran ${exportName} died: ${messageOf(cause)}`, { cause });
    } finally {
      if (--jobs === 0) idle = setTimeout(closeOffload, IDLE).unref();
    }
    return unwrap(outcome);
  })) as T;
}
