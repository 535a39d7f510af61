// Checks that memory stays flat in long runs.
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { compare, median, single, summarize, unmeasured } from "../harness/statistics.js";
import { SETTLE_MS } from "./agents.js";

const MB = 1_000_000;
const ALLOWED = single("Allowed", "MB", 1);
const STEPS = 10;
/** The readings that only show the code warming up. */
const WARMING = 1;
const OUTAGE_GRACE_MS = 60_000;
const RECOVERY_MS = 60_000;
const SIDES = ["caller", "agent"];
const TRACED = {
  traced: true,
  env: { OTEL_TRACES_SAMPLER: "parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG: "0.1" },
};

/** The megabytes that the caller and the agent retain, with no spans waiting. */
async function reading(pair) {
  await pair.both("flush");
  return (await pair.both("retained")).map((bytes) => bytes / MB);
}

async function readingsOver(pair, step) {
  const readings = [];
  for (let n = 0; n < STEPS; n++) {
    await step();
    readings.push(await reading(pair));
  }
  return readings;
}

function growthRow(measure, growths) {
  const growth = single("Growth", "MB", Math.max(0, ...growths));
  return compare(`Memory growth ${measure}`, growth, ALLOWED, { atMost: 1 });
}

/** Flat means that in neither process do the last three readings stand above the first warm one by the allowance. */
function judge(what, readings) {
  const series = SIDES.map((_, side) => readings.map((both) => both[side]));
  const samples = (values) => values.map((value) => ({ value }));
  const growths = series.map((values) => median(values.slice(-3)) - values[WARMING]);
  return {
    figures: SIDES.map((side, index) => summarize(`Retained by the ${side} ${what}`, "MB", samples(series[index]))),
    rows: [growthRow(what, growths)],
  };
}

async function repeated(rig, side, command, total, noun, rest = 0) {
  const pair = await rig.pair("lyceum-soak.js", await rig.server(), TRACED);
  const count = rig.scaled(total);
  const readings = await readingsOver(pair, () => pair[side].ask(command, count / STEPS).then(() => sleep(rest)));
  rig.say(`  ${noun}: done`);
  return judge(`over ${count.toLocaleString("en-US")} ${noun}`, readings);
}

async function until(pair, what, holds) {
  const begin = performance.now();
  for (;;) {
    const offers = await pair.caller.ask("offers");
    if (offers.wrong) throw new Error(`A call ended in neither its result nor UNAVAILABLE: ${offers.wrong}`);
    if (holds(offers)) return offers;
    if (performance.now() - begin > RECOVERY_MS) throw new Error(`Waited in vain ${what}: ${JSON.stringify(offers)}`);
    await sleep(100);
  }
}

/** Calls go on being offered while the server is away for three times the grace, and after it is back. */
async function outage(rig) {
  const grace = rig.scaled(OUTAGE_GRACE_MS);
  const storeDir = mkdtempSync(join(tmpdir(), "lyceum-soak-"));
  rig.own({ stop: () => rmSync(storeDir, { recursive: true, force: true }) });
  const server = await rig.server({ storeDir });
  const pair = await rig.pair("lyceum-soak.js", server, { ...TRACED, limits: { outageGrace: grace } });
  await pair.caller.ask("calls", 20_000);
  const before = await reading(pair);

  await pair.caller.ask("startOffering");
  await server.stop();
  // Holds the port, so that the clients can't reach another program that happens to take it.
  const portHolder = createServer((socket) => socket.destroy()).unref();
  await once(portHolder.listen(server.port, "127.0.0.1"), "listening");
  // Within the grace calls wait, and take memory, by design.
  await sleep(grace);
  const { answered } = await until(pair, "for calls to be refused", (offers) => offers.refused > 0);
  const readings = await readingsOver(pair, () => sleep((2 * grace) / STEPS));
  await once(portHolder.close(), "close");

  await rig.server({ storeDir, port: server.port });
  await until(pair, "for answers after the outage", (offers) => offers.answered > answered + 1000);
  await pair.caller.ask("stopOffering");
  await until(pair, "for every call to settle", (offers) => offers.open === 0);
  await pair.caller.ask("calls", 1000);
  const kept = (await reading(pair)).map((after, side) => after - before[side]);

  rig.say("  outage: done");
  const { figures, rows } = judge(`through an outage of ${(3 * grace) / 1000} s`, readings);
  return { figures, rows: [...rows, growthRow("from before that outage to after it", kept)] };
}

/** Memory over many calls, over many launches and through an outage. Nothing is timed, so the parts overlap. */
export async function soak(rig) {
  const part = (name, work) => work.catch((error) => ({ figures: [], rows: [unmeasured(name, error)] }));
  const parts = await Promise.all([
    part("Memory over calls", repeated(rig, "caller", "calls", 5_000_000, "calls")),
    part("Memory over launches", repeated(rig, "agent", "launches", 50_000, "launches and stops", SETTLE_MS)),
    part("Memory through an outage", outage(rig)),
  ]);
  return { figures: parts.flatMap(({ figures }) => figures), rows: parts.flatMap(({ rows }) => rows) };
}
