// Measures Lyceum against its peers. docs/internals/benchmark.md gives the method.
import { loadavg } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { agents, mailbox, queue, scaling } from "./groups/agents.js";
import { calls, durable, latency, stream } from "./groups/calls.js";
import { frameworks } from "./groups/frameworks.js";
import { imports } from "./groups/imports.js";
import { keyed, million, schedules } from "./groups/keyed.js";
import { soak } from "./groups/soak.js";
import { values } from "./groups/values.js";
import { Rig } from "./harness/rig.js";
import { unmeasured } from "./harness/statistics.js";
import { describeMachine, watchSteal } from "./report/machine.js";
import { writePage } from "./report/page.js";
import { figureTable, machineText, targetTable } from "./report/tables.js";

const USUAL = { calls, latency, values, stream, durable, agents, scaling, queue, mailbox, keyed, schedules, imports };
const GROUPS = { ...USUAL, frameworks, million, soak };
const ROUNDS = 5;
const NOTABLE_STEAL = 0.05;

const USAGE = `Usage: npm run bench -- [options]

  --only a,b      Run these groups: ${Object.keys(GROUPS).join(", ")}
  --frameworks    Add the slow peers, Naylence and Academy
  --million       Add a run through a million keys, which takes most of an hour
  --soak          Run the soak in place of the usual groups
  --rounds N      Rounds after the warm-up (default ${ROUNDS})
  --quick         One round at a tenth of the sizes: it tries the harness, and its figures mean little
  --profile DIR   Save CPU profiles of Lyceum's caller and agent; read them with bench/top.js
  --json          Print the rows as JSON
  --write         Put the results into the manual

Exit code: 0 if every target is met, 1 if one is missed, 2 if something could not be measured.`;

function refuse(message) {
  console.error(`${message}\n\n${USAGE}`);
  process.exit(2);
}

function readFlags() {
  const text = { type: "string" };
  const on = { type: "boolean", default: false };
  const options = {
    only: text,
    rounds: text,
    profile: text,
    frameworks: on,
    million: on,
    soak: on,
    write: on,
    quick: on,
    json: on,
    help: on,
  };
  try {
    return parseArgs({ options }).values;
  } catch (error) {
    refuse(error.message);
  }
}

function plan(flags) {
  const names = flags.only?.split(",") ?? (flags.soak ? [] : Object.keys(USUAL));
  names.push(...["frameworks", "million", "soak"].filter((name) => flags[name]));
  const unknown = names.find((name) => !Object.hasOwn(GROUPS, name));
  if (unknown !== undefined) refuse(`There is no group "${unknown}".`);
  const rounds = Number(flags.rounds ?? (flags.quick ? 1 : ROUNDS));
  if (!Number.isInteger(rounds) || rounds < 1) refuse(`--rounds must be a whole number from 1, not "${flags.rounds}".`);
  if (flags.write && (flags.quick || rounds < ROUNDS)) refuse(`--write needs full sizes and ${ROUNDS} rounds or more.`);
  // npm runs scripts in the package's folder, and tells where the user was.
  const profile = flags.profile && resolve(process.env.INIT_CWD ?? ".", flags.profile);
  return { names: [...new Set(names)], settings: { rounds, quick: flags.quick, profile } };
}

/** A group that fails becomes a row that says why, and the others still run. */
async function runGroup(group, settings) {
  console.error(group);
  const begin = performance.now();
  const stolen = watchSteal();
  const rig = new Rig({ ...settings, group, say: console.error });
  const { rows, figures = [] } = await GROUPS[group](rig).catch((error) => ({ rows: [unmeasured(group, error)] }));
  await rig.close();
  console.error(`  took ${Math.round((performance.now() - begin) / 1000)} s`);
  const steal = stolen();
  if (steal > NOTABLE_STEAL && group !== "soak") {
    console.error(`  The host took ${Math.round(steal * 100)}% of this machine's time. Run the group again later.`);
  }
  const label = (entry) => ({ group, ...entry });
  return { rows: rows.map((row) => ({ ...label(row), steal })), figures: figures.map(label) };
}

function print({ machine, rows, figures }) {
  console.log(`\n${figureTable(figures)}\n\n${targetTable(rows)}\n\n${machineText(machine)}`);
  for (const { measure, reason } of rows) if (reason) console.log(`\nNot measured: ${measure}. ${reason}`);
}

const flags = readFlags();
if (flags.help) {
  console.log(USAGE);
  process.exit(0);
}
const { names, settings } = plan(flags);
const [load] = loadavg();
if (load > 1) console.error(`The load average is ${load.toFixed(1)}: trust the CPU columns more than the rates.`);

const results = [];
for (const name of names) results.push(await runGroup(name, settings));
const figures = results.flatMap((result) => result.figures);
const report = {
  version: 1,
  date: new Date().toISOString().slice(0, 10),
  machine: await describeMachine(figures),
  rounds: settings.rounds,
  quick: settings.quick,
  rows: results.flatMap((result) => result.rows),
  figures,
};
if (flags.json) console.log(JSON.stringify(report, null, 2));
else print(report);
if (flags.write) writePage(report, Object.keys(GROUPS));

const has = (status) => report.rows.some((row) => row.status === status);
process.exitCode = has("failed") ? 2 : has("missed") ? 1 : 0;
