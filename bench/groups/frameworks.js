// Compares the rate of calls with that of other agent frameworks.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { installPackages, installPython } from "../harness/installation.js";
import { freePort } from "../harness/rig.js";
import { compare, unmeasured } from "../harness/statistics.js";
import { caller } from "./calls.js";

const TURN_MS = 3000;

async function naylence(rig) {
  installPackages("naylence");
  const file = "../peers/naylence/roles.js";
  const port = await freePort();
  const env = {
    FAME_LOG_LEVEL: "WARNING",
    // With its window of 32 credits, some of 64 calls in flight never end.
    FAME_FLOW_CONTROL: "0",
    FAME_DIRECT_ADMISSION_URL: `ws://127.0.0.1:${port}/fame/v1/attach/ws/downstream`,
  };
  const sentinel = await rig.worker(file, "sentinel", { port, env });
  return caller(rig, "Naylence", file, sentinel, { env, ms: TURN_MS });
}

/** A Redis on loopback that writes nothing to disk. */
async function startRedis(rig) {
  const port = await freePort();
  const args = ["--bind", "127.0.0.1", "--port", String(port), "--save", "", "--appendonly", "no"];
  const redis = spawn("redis-server", args, { stdio: ["ignore", "pipe", "ignore"] });
  const kill = () => redis.kill("SIGKILL");
  process.on("exit", kill);
  await once(redis, "spawn").catch((cause) => {
    throw new Error("redis-server is not on PATH. On Debian: apt-get install redis-server.", { cause });
  });
  rig.own({ stop: kill });
  let last;
  for await (last of createInterface({ input: redis.stdout })) {
    if (last.includes("Ready to accept connections")) return { port, pid: redis.pid };
  }
  throw new Error(`redis-server did not start: ${last}`);
}

async function academy(rig) {
  if (process.platform !== "linux") throw new Error('Academy is kept on loopback through the Linux interface "lo".');
  const redis = await startRedis(rig);
  const python = installPython("academy");
  // The agent's process has two listeners: its manager's and the agent's own.
  const ports = { agent: [await freePort(), await freePort()], caller: [await freePort()] };
  const options = { python, port: redis.port, ports, ms: TURN_MS };
  const contender = await caller(rig, "Academy", "../peers/academy/roles.py", redis, options);
  await contender.pair.caller.ask("meet", await contender.pair.agent.ask("address"), 30_000);
  return contender;
}

/** Traced calls against two other agent frameworks, untraced. One that can't run gets a row that says why. */
export async function frameworks(rig) {
  const measure = (name) => `Calls/s, traced, against ${name}`;
  const contenders = [];
  const failures = [];
  for (const [name, start] of Object.entries({ Naylence: naylence, Academy: academy })) {
    try {
      const contender = await start(rig);
      await contender.pair.caller.ask("calls", { ms: 100 }, 30_000);
      contenders.push(contender);
    } catch (error) {
      failures.push(unmeasured(measure(name), error));
    }
  }
  const traced = await caller(rig, "Lyceum, traced", "lyceum.js", await rig.server(), { tracing: { spans: 2 } });
  const figures = await rig.takeTurns("calls/s", [traced, ...contenders]);
  const [ours, ...peers] = figures;
  return {
    figures,
    rows: [...peers.map((peer) => compare(measure(peer.name), ours, peer, { atLeast: 3 })), ...failures],
  };
}
