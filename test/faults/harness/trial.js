// Runs a scenario as a test.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { check } from "./checker.js";
import { factsOf } from "./facts.js";
import { deckSize } from "./faults.js";
import { figuresOf } from "./figures.js";
import { runScenario } from "./scenario.js";

const CALLS = Number(process.env.FAULTS_CALLS || 100_000);
const FAULTS = Number(process.env.FAULTS_COUNT || 100);
const SEED = process.env.FAULTS_SEED || "1";
const SHORT = Boolean(process.env.FAULTS_SHORT);
const ONLY = process.env.FAULTS_ONLY?.split(",");

/** A cluster's short run is one deck, so it still has every kind of fault. */
export const SHORT_CLUSTER = { calls: 20_000, faults: deckSize({ nodes: 3 }) };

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

/**
 * Runs the scenario, and expects every property to hold. Gives its figures. It has this `share` of the calls and faults,
 * or the size `short` if short runs are asked for.
 */
export async function expectPromisesKept(settings, { share = 1, short } = {}) {
  const { calls, faults } = (SHORT && short) || { calls: Math.ceil(CALLS * share), faults: Math.ceil(FAULTS * share) };
  const facts = factsOf(await historyOf({ ...settings, calls, faults }));
  const figures = figuresOf(facts);
  console.log(figures.text);
  expect(check(facts)).toEqual({});
  expect(figures.calls).toBeGreaterThanOrEqual(calls);
  expect(figures.faults).toBeGreaterThanOrEqual(faults);
  return figures;
}
