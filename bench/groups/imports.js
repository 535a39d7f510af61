// Measures how long the package takes to import.
import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { compare, median } from "../harness/statistics.js";
import { cleanEnvironment } from "../harness/worker.js";

const PROGRAM = fileURLToPath(new URL("../contenders/importing.js", import.meta.url));
const CONNECTING = ["membership", "agent-manager"].map(
  (name) => new URL(`../../dist/src/manager/${name}.js`, import.meta.url).href,
);
const PROCESSES = 3;

async function importTime(...specifiers) {
  const times = [];
  for (let n = 0; n < PROCESSES; n++) {
    const { stdout } = await promisify(execFile)(process.execPath, [PROGRAM, ...specifiers], {
      env: cleanEnvironment(),
    });
    times.push(Number(stdout));
  }
  return { value: median(times) };
}

/** Importing Lyceum against importing the NATS packages that it stands on. */
export async function imports(rig) {
  const figures = await rig.takeTurns("ms", [
    { name: "Lyceum", turn: () => importTime("lyceum") },
    { name: "NATS client and JetStream", turn: () => importTime("@nats-io/transport-node", "@nats-io/jetstream") },
    { name: "Lyceum, with what connect() loads", turn: () => importTime("lyceum", ...CONNECTING) },
  ]);
  return { figures, rows: [compare("Import time against the NATS packages", figures[0], figures[1], { atMost: 2 })] };
}
