import { isMainThread } from "node:worker_threads";
import { Agent, action } from "lyceum";

export class Probe extends Agent {
  // With this, and exported from a module that is not the main script, another thread or process can load the class.
  static module = import.meta.url;

  where = action(() => ({ pid: process.pid, isMainThread }));
  crash = action(() => process.exit(1));
}
