// Runs a scenario as a test.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { check } from "./checker.js";
import { factsOf } from "./facts.js";
import { figuresOf } from "./figures.js";
import { runScenario } from "./scenario.js";

const CALLS = Number(process.env.FAULTS_CALLS || 100_000);
const FAULTS = Number(process.env.FAULTS_COUNT || 100);
const SEED = process.env.FAULTS_SEED || "1";
const ONLY = process.env.FAULTS_ONLY?.split(",");

/** Each wait in a scenario has its own bound, so this one only has to outlast a slow machine. */
export const SLOW = { timeout: Math.max(3_600_000, FAULTS * 30_000, CALLS * 30) };

/** Runs a scenario for this test, and gives its history. Its folder is kept if the test fails. */
export function historyOf(settings) {
  const folder = mkdtempSync(join(tmpdir(), "lyceum-faults-"));
  onTestFinished(({ task }) => {
    if (task.result?.state === "fail" || process.env.FAULTS_KEEP)
      console.error(`The history and the logs are in ${folder}`);
    else rmSync(folder, { recursive: true, force: true });
  });
  return runScenario({ ...settings, seed: SEED, only: ONLY, folder });
}

/** Runs the scenario, or this `share` of its calls and faults, and expects every property to hold. Gives its figures. */
export async function expectPromisesKept(settings, share = 1) {
  const [calls, faults] = [CALLS, FAULTS].map((count) => Math.ceil(count * share));
  const facts = factsOf(await historyOf({ ...settings, calls, faults }));
  const figures = figuresOf(facts);
  console.log(figures.text);
  expect(check(facts)).toEqual({});
  expect(figures.calls).toBeGreaterThanOrEqual(calls);
  expect(figures.faults).toBeGreaterThanOrEqual(faults);
  return figures;
}
