// Preloaded into the program of `lyceum run`, and so into its agents' processes. Each holds a connection to the command,
// which the system closes when either side dies. So the command can wait for them all, and the program can end with it.
import { connect } from "node:net";
import { isMainThread, Worker, workerData } from "node:worker_threads";

const GRACE_MS = 3_000;
const port = Number(process.env.LYCEUM_PARENT_WATCH_PORT);
const attach = (to: number) => connect(to, "127.0.0.1").on("error", () => {});

if (workerData?.lyceumParentPort) {
  attach(workerData.lyceumParentPort)
    .resume()
    .on("close", () => {
      process.kill(process.pid, "SIGTERM");
      setTimeout(() => process.kill(process.pid, "SIGKILL"), GRACE_MS);
    });
} else if (isMainThread && port) {
  // A thread watches for the program, so that one stuck in a loop is ended too.
  if (process.env.LYCEUM_PARENT_WATCH_ROOT) {
    new Worker(new URL(import.meta.url), { workerData: { lyceumParentPort: port }, execArgv: [], env: {} }).unref();
  } else attach(port).unref();
  delete process.env.LYCEUM_PARENT_WATCH_ROOT;
}
