// The entry point `lyceum/worker`: the one file that Lyceum starts in a thread or a child process. Its first argument
// names the program to run. Users import nothing from it, but a bundled service bundles it too.
import { provideSdk } from "../src/packaging/sdk-loader.js";

const PROGRAMS: Record<string, () => Promise<unknown>> = {
  agent: () => import("../src/manager/executors/child-main.js"),
  monitor: () => import("../src/exchange/monitor/monitor-main.js"),
  offload: () => import("../src/offload/offload-worker.js"),
  "parent-watch": () => import("../src/manager/executors/parent-watch.js"),
  "exit-export": () => import("../instrumentation/otlp/exit-export-main.js"),
};

const name = process.argv[2] ?? "";
if (Object.hasOwn(PROGRAMS, name)) {
  // An agent's module may read the arguments, and expects none.
  process.argv.splice(2, 1);
  provideSdk(() => import("../instrumentation/sdk.js"));
  void PROGRAMS[name]?.();
}
