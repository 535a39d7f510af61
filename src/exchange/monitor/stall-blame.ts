// Whether a stall is worth a warning. An event loop also falls silent when its thread gets no processor, or while
// modules load, and the code that is running then is not to blame.
import { readFileSync, readlinkSync } from "node:fs";
import type { Stall } from "./messages.js";

/**
 * A stall must have lasted so long, and have been the code's own doing for so long. Code outside agents often blocks
 * as a program starts, so it is given more.
 */
const WARN_AFTER = { agent: { ms: 450, own: 300 }, other: { ms: 1000, own: 1000 } };
const MODULE_LOADER = "node:internal/modules/";

export function deservesWarning({ ms, stack, agent, starved = 0 }: Stall): boolean {
  const least = WARN_AFTER[agent === undefined ? "other" : "agent"];
  return ms >= least.ms && ms - starved >= least.own && !stack.includes(MODULE_LOADER);
}

/** The file in which Linux counts how long the calling thread has waited for a processor. Other systems have none. */
export function ownWaitCounter(): string | undefined {
  try {
    return `/proc/${readlinkSync("/proc/thread-self")}/schedstat`;
  } catch {
    return undefined;
  }
}

/** The milliseconds that such a file has counted, or 0 if it can't be read. */
export function readWaitCounter(file: string | undefined): number {
  try {
    return (file && Number(readFileSync(file, "latin1").split(" ")[1]) / 1e6) || 0;
  } catch {
    return 0;
  }
}
