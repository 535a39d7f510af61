// A thread that ends its process once the parent is gone, even if the main thread is blocked.
import { workerData as parent } from "node:worker_threads";

/** The time that the agent gets to stop in order. */
const GRACE = 2000;

function isOrphan(): boolean {
  if (process.platform !== "win32") return process.ppid !== parent;
  try {
    return !process.kill(parent, 0);
  } catch {
    return true;
  }
}

const watch = setInterval(() => {
  if (!isOrphan()) return;
  clearInterval(watch);
  setTimeout(() => process.kill(process.pid, "SIGKILL"), GRACE);
}, 250);
