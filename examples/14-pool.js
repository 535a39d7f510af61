// A pool is the machines that run `lyceum serve MODULE --pool NAME`. A launch goes to the one with the fewest agents.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { Probe } from "./agents/probe.js";

// In production NATS is there already, and Kubernetes, Slurm or ssh starts the hosts.
const server = await startNats();
const lyceum = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));
const host = spawn(process.execPath, [lyceum, "serve", fileURLToPath(Probe.module), "--pool", "lab"], {
  env: { ...process.env, NATS_URL: server.url, NATS_TOKEN: server.token },
  stdio: "inherit",
});

const manager = await connect(server.options);
// The host may not be up yet. Without `wait`, the launch would then fail at once.
const probe = await manager.launch(Probe, { executor: { pool: "lab", wait: 60_000 } });
console.log("runs on the host:", (await probe.where()).pid === host.pid);

await manager.close();
host.kill();
await once(host, "exit");
await server.stop();

// Output:
// runs on the host: true
