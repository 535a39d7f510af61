// Preloaded into the program of `lyceum run`, and ends it if the command is killed. The command holds the other end of
// a pipe, which the system closes when it dies. A thread watches, so that a program stuck in a loop is ended too.
import { Socket } from "node:net";
import { isMainThread, Worker, workerData } from "node:worker_threads";

const GRACE_MS = 3_000;
const named = process.env.LYCEUM_TETHER_FD;

if (isMainThread && named) {
  // The program's own children inherit the preload, but not the pipe.
  delete process.env.LYCEUM_TETHER_FD;
  new Worker(new URL(import.meta.url), { workerData: { lyceumTether: Number(named) }, execArgv: [], env: {} }).unref();
} else if (workerData?.lyceumTether) {
  const pipe = new Socket({ fd: workerData.lyceumTether, writable: false });
  pipe.on("error", () => {}).resume();
  pipe.on("close", () => {
    process.kill(process.pid, "SIGTERM");
    setTimeout(() => process.kill(process.pid, "SIGKILL"), GRACE_MS);
  });
}
