// Runs a scenario as a test.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { check } from "./checker.js";
import { figuresOf } from "./figures.js";
import { runScenario } from "./scenario.js";

const CALLS = Number(process.env.FAULTS_CALLS || 100_000);
const FAULTS = Number(process.env.FAULTS_COUNT || 100);
const SEED = process.env.FAULTS_SEED || "1";

/** Each wait in a scenario has its own bound, so this one only has to outlast a slow machine. */
export const SLOW = { timeout: 3_600_000 };

/** Runs a scenario for this test, and gives its history. Its folder is kept if the test fails. */
export function historyOf(settings) {
  const folder = mkdtempSync(join(tmpdir(), "lyceum-faults-"));
  onTestFinished(({ task }) => {
    if (task.result?.state === "fail") console.error(`The history and the logs are in ${folder}`);
    else rmSync(folder, { recursive: true, force: true });
  });
  return runScenario({ ...settings, seed: SEED, folder });
}

/** Runs the whole scenario on these servers, prints its figures, and expects every property to hold. */
export async function expectPromisesKept(servers) {
  const history = await historyOf({ ...servers, calls: CALLS, faults: FAULTS });
  const figures = figuresOf(history);
  console.log(figures.text);
  expect(check(history)).toEqual({});
  expect(figures.calls).toBeGreaterThanOrEqual(CALLS);
  expect(figures.faults).toBeGreaterThanOrEqual(FAULTS);
}
