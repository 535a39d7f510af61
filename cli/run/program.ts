// Runs the user's program as a child process, and waits for it and for the processes of its agents.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { constants } from "node:os";
import { isatty } from "node:tty";
import { onSignals, STOP_SIGNALS } from "../signals.js";

/** How long to wait for the agents' processes after the program has ended. */
const LINGER_MS = 5_000;

/** How a program ended. After a signal, `exitCode` is 128 and the signal's number, as in a shell. */
export interface ProgramExit {
  exitCode: number;
  signal: NodeJS.Signals | null;
}

/**
 * Runs Node with `args` to its end, passing signals on to it. It does not outlive this process. `ending` is told when a
 * signal comes, and when the program has exited.
 */
export async function runNode(
  args: string[],
  env: NodeJS.ProcessEnv,
  output: "stdout" | "stderr",
  ending: (how: "signal" | "exit") => void,
): Promise<ProgramExit> {
  const watchConnections = await acceptWatchConnections();
  const child = spawn(process.execPath, ["--import", new URL("parent-watch.js", import.meta.url).href, ...args], {
    env: { ...env, LYCEUM_PARENT_WATCH_PORT: String(watchConnections.port), LYCEUM_PARENT_WATCH_ROOT: "1" },
    stdio: [0, output === "stdout" ? 1 : 2, 2],
  });

  // A terminal sends Ctrl-C to the program too, so the first is not passed on. Many programs skip their clean-up at a
  // second.
  let interruptsToSkip = [0, 1, 2].some(isatty) ? 1 : 0;
  const stopForwarding = onSignals(STOP_SIGNALS, (signal) => {
    ending("signal");
    if (signal !== "SIGINT" || interruptsToSkip-- <= 0) child.kill(signal);
  });
  try {
    const [code, signal] = (await once(child, "exit")) as [number, null] | [null, NodeJS.Signals];
    return { exitCode: signal ? 128 + constants.signals[signal] : code, signal };
  } finally {
    ending("exit");
    stopForwarding();
    await watchConnections.release();
  }
}

/**
 * Accepts the connection that parent-watch.ts opens from each process of the program. It closes when that process ends.
 */
async function acceptWatchConnections() {
  const sockets: Socket[] = [];
  const server = createServer((socket) => sockets.push(socket.on("error", () => {}).resume()));
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    /**
     * Waits until every process has ended, for at most `LINGER_MS`. If a program does not close its manager, its
     * agents' processes send their last spans after it has ended.
     */
    async release() {
      const deadline = setTimeout(() => {
        for (const socket of sockets) socket.destroy();
      }, LINGER_MS);
      await once(server.close(), "close");
      clearTimeout(deadline);
    },
  };
}
