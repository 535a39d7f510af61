// A program that stands between nats-server and the process that wants it. Every system closes a dead process's pipes,
// so the end of stdin tells of the parent's death, even by SIGKILL. This program then stops the server and cleans up.
// It runs from a copy of its text (server-supervisor-text.ts), so it may import only Node's own modules.
import { spawn } from "node:child_process";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";

/** A line of JSON on this program's stdout: the server listens, or it has ended. */
export type Report = { pid: number; port: number } | { ended: string };

const GRACE_MS = 5_000;
const LOG_TAIL = 2_000;

const [scratch = "", binary = "", ...args] = process.argv.slice(2);
const server = spawn(binary, [...args, "--ports_file_dir", scratch], {
  stdio: ["ignore", "ignore", "pipe"],
  windowsHide: true,
});
const watch = setInterval(announce, 5);
let log = "";

function report(message: Report, then?: () => void): void {
  process.stdout.write(`${JSON.stringify(message)}\n`, then);
}

/** The server picks its own port, so no other process can take it first, and writes it down once it listens. */
function announce(): void {
  try {
    const file = readdirSync(scratch).find((name) => name.endsWith(".ports"));
    if (!file || !server.pid) return;
    const [address] = JSON.parse(readFileSync(join(scratch, file), "utf8")).nats;
    report({ pid: server.pid, port: Number(new URL(address).port) });
    clearInterval(watch);
  } catch {
    // The file is half written.
  }
}

function stop(): void {
  server.kill("SIGTERM");
  setTimeout(() => server.kill("SIGKILL"), GRACE_MS);
}

server.stderr.setEncoding("utf8").on("data", (text) => {
  log = (log + text).slice(-LOG_TAIL);
});
server.on("error", (error) => {
  log += `\n${error.message}`;
});
server.on("close", (code, signal) => {
  clearInterval(watch);
  rmSync(scratch, { recursive: true, force: true, maxRetries: 5 });
  const lines = log.split("\n").filter((line) => line && !line.includes("[INF]"));
  report({ ended: lines.slice(-5).join("\n") || `it ended with ${signal ?? `code ${code}`}` }, () => process.exit());
});

// Nobody reads the last report if the parent is dead.
process.stdout.on("error", () => {});
process.stdin.on("end", stop).on("error", stop).resume();
for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(signal, stop);
