// The program of every measured Node process: `worker-main.js MODULE ROLE OPTIONS`.
// The role's function returns its commands. They arrive as JSON lines on stdin and are answered on descriptor 3,
// which leaves stdout to the peers' loggers and is simple to speak from Python too.
import { readFileSync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import { createInterface } from "node:readline";
import { setImmediate } from "node:timers/promises";

const LINUX = process.platform === "linux";
const [module, role, options] = process.argv.slice(2);
const answers = new Socket({ fd: 3, readable: false });
let inspector;

const common = {
  ready() {},
  flush() {},
  cpu() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },
  /** Bytes that survive a full collection. Finalizers run between collections and free more. */
  async retained() {
    for (let pass = 0; pass < 3; pass++) {
      globalThis.gc();
      await setImmediate();
    }
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },
  /** Gives the resident bytes. Only Linux can forget an earlier peak; elsewhere `peak` may overstate. */
  resetPeak() {
    if (LINUX) writeFileSync("/proc/self/clear_refs", "5");
    return process.memoryUsage.rss();
  },
  peak() {
    if (!LINUX) return process.resourceUsage().maxRSS * 1024;
    return /VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1] * 1024;
  },
  async startProfile() {
    const { Session } = await import("node:inspector/promises");
    inspector = new Session();
    inspector.connect();
    await inspector.post("Profiler.enable");
    await inspector.post("Profiler.setSamplingInterval", { interval: 250 });
    await inspector.post("Profiler.start");
  },
  async saveProfile(file) {
    writeFileSync(file, JSON.stringify((await inspector.post("Profiler.stop")).profile));
    inspector.disconnect();
  },
};

const commands = import(module).then(async (roles) => ({ ...common, ...(await roles[role](JSON.parse(options))) }));

createInterface({ input: process.stdin })
  .on("close", () => process.exit())
  .on("line", async (line) => {
    const { id, command, argument } = JSON.parse(line);
    try {
      answers.write(`${JSON.stringify({ id, value: await (await commands)[command](argument) })}\n`);
    } catch (error) {
      answers.write(`${JSON.stringify({ id, error: error?.stack ?? String(error) })}\n`);
    }
  });
