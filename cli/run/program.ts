import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { constants } from "node:os";
import { isatty } from "node:tty";

const LINGER_MS = 5_000;
const SIGNALS: NodeJS.Signals[] = process.platform === "win32" ? ["SIGINT"] : ["SIGINT", "SIGTERM", "SIGHUP"];

/** How a program ended. After a signal, `exitCode` is 128 and the signal's number, as in a shell. */
export interface Ending {
  exitCode: number;
  signal: NodeJS.Signals | null;
}

/** Runs Node with `args` to its end, passing signals on to it. It does not outlive this process. */
export async function runNode(args: string[], env: NodeJS.ProcessEnv, output: "stdout" | "stderr"): Promise<Ending> {
  const tethers = await holdTethers();
  const child = spawn(process.execPath, ["--import", new URL("parent-watch.js", import.meta.url).href, ...args], {
    env: { ...env, LYCEUM_TETHER_PORT: String(tethers.port), LYCEUM_TETHER_ROOT: "1" },
    stdio: [0, output === "stdout" ? 1 : 2, 2],
  });

  // A terminal sends Ctrl-C to the program too, and many programs take a second one as the order to skip their clean-up.
  let interruptsToSkip = [0, 1, 2].some(isatty) ? 1 : 0;
  const forward = (signal: NodeJS.Signals) => {
    if (signal !== "SIGINT" || interruptsToSkip-- <= 0) child.kill(signal);
  };
  for (const signal of SIGNALS) process.on(signal, forward);
  try {
    const [code, signal] = (await once(child, "exit")) as [number, null] | [null, NodeJS.Signals];
    return { exitCode: signal ? 128 + constants.signals[signal] : code, signal };
  } finally {
    for (const signal of SIGNALS) process.off(signal, forward);
    await tethers.release();
  }
}

/** The other end of tether.ts. */
async function holdTethers() {
  const sockets: Socket[] = [];
  const server = createServer((socket) => sockets.push(socket.on("error", () => {}).resume()));
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    /** If a program ends without closing its manager, its agents' processes send their last spans after it. */
    async release() {
      const deadline = setTimeout(() => {
        for (const socket of sockets) socket.destroy();
      }, LINGER_MS);
      await once(server.close(), "close");
      clearTimeout(deadline);
    },
  };
}

/** Resolves at the first signal that asks this process to stop. A second one has its usual effect. */
export function stopRequested(): Promise<void> {
  return new Promise((resolve) => {
    const stop = () => {
      for (const signal of SIGNALS) process.off(signal, stop);
      resolve();
    };
    for (const signal of SIGNALS) process.on(signal, stop);
  });
}
