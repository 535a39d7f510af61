// A reader's terminal, and comparing what it shows with a page of the manual.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished } from "vitest";
import { base, withoutStalls } from "./commands.js";

/** Types commands into a shell. They get a process group, so that `interrupt` reaches what Ctrl-C would. */
export function startShell(commands, { cwd, env }) {
  const options = { cwd, env: { ...base, ...env }, detached: true, stdio: ["ignore", "pipe", "pipe"] };
  const child = spawn("bash", ["-e", "-c", commands], options);
  let output = "";
  let isOver = false;
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding("utf8").on("data", (text) => (output += text));
  // This also waits for a command in the background, which keeps the pipes open.
  const ended = once(child, "close").then(([code]) => {
    isOver = true;
    return code;
  });
  function signal(name) {
    if (!isOver) process.kill(-child.pid, name);
    return ended;
  }
  onTestFinished(() => signal("SIGKILL"));
  return { ended, output: () => withoutStalls(output), interrupt: () => signal("SIGINT") };
}

/** The lines of an output, without what differs each time: times, bars, ids, addresses and alignment. */
function steadyLines(text) {
  return text
    .replace(/^.* to commit\n/gm, "") // The timeline mentions a commit only if it took long enough.
    .replace(/\b[\d.]+ (µs|ms|s)\b/g, "TIME")
    .replace(/ [─■▒░▓·•]+(?= |$)/gm, "")
    .replace(/\b[\da-f]{12,}(-\d+)?\b|…/g, "ID")
    .replace(/127\.0\.0\.1:\d+|\S+:\d+(?= +\d)/g, "ADDRESS")
    .replace(/\S*\/shop\//g, "FOLDER/")
    .split("\n")
    .map((line) => line.trim().replace(/ +/g, " "))
    .filter(Boolean);
}

/** Waits until a shell has printed the lines that a page shows, in their order. It may print others too. */
export async function expectToShow(shell, shown) {
  const wanted = steadyLines(shown);
  function missing() {
    let found = 0;
    for (const line of steadyLines(shell.output())) if (line === wanted[found]) found++;
    return found === wanted.length ? "" : `"${wanted[found]}" is not in:\n${shell.output()}`;
  }
  await expect.poll(missing, { timeout: 120_000, interval: 100 }).toBe("");
}
