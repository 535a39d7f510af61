// `lyceum doctor`: says what is wrong in a namespace, once or again and again.
import { parseArgs } from "node:util";
import { duration } from "../../collector/layout/wording.js";
import { harmless } from "../../collector/report/text.js";
import { pause } from "../../src/async/timers.js";
import { examine } from "../../src/doctor/examine.js";
import type { Caller } from "../../src/handle/caller.js";
import { hasCode, quote } from "../../src/wire/errors.js";
import type { ActionSummary, Diagnosis, Examination } from "../../src/wire/health/diagnosis.js";
import { CONNECTION_USAGE } from "../connection.js";
import { diagnosisLines } from "../live/diagnosis-text.js";
import { connected, LIVE_FLAGS } from "../live/flags.js";
import { print, printJson, printTable, type TableCell } from "../live/output.js";
import { stopRequested } from "../signals.js";

export const usage = `Usage: lyceum doctor [options]

Asks the hosts of a namespace what is wrong, and prints the causes, worst first. If nothing is, it
shows where the time goes. The exit code is 1 if a finding is an error.

  --watch  Look again every 2 seconds, until Ctrl-C
  --json   Print { version, findings }; with --watch, one line each time

${CONNECTION_USAGE}`;

const WATCH_EVERY = 2000;
const ACTIONS_SHOWN = 10;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

export async function run(args: string[]): Promise<number> {
  const { values: flags } = parseArgs({ args, options: { ...LIVE_FLAGS, watch: { type: "boolean" } } });
  return connected(flags, async (caller) => {
    if (flags.watch) return watch(caller, flags.json === true);
    const examination = await examine(caller);
    await (flags.json ? printJson(examination.diagnosis) : printExamination(examination));
    return exitCodeOf(examination.diagnosis);
  });
}

const exitCodeOf = ({ findings }: Diagnosis) => (findings.some(({ severity }) => severity === "error") ? 1 : 0);

/** Gives the exit code of the last look. */
async function watch(caller: Caller, json: boolean): Promise<number> {
  const stopping = new AbortController();
  const stopped = stopRequested().then(() => stopping.abort());
  let exitCode = 0;
  while (!stopping.signal.aborted) {
    const examination = await Promise.race([examine(caller), stopped]).catch((error) => {
      if (!hasCode(error, "UNAVAILABLE")) throw error;
      console.error(`lyceum doctor: ${harmless(error.message)}`);
    });
    if (examination) {
      exitCode = exitCodeOf(examination.diagnosis);
      const heading = `lyceum doctor, ${new Date(examination.snapshot.at).toLocaleTimeString()}\n`;
      if (!json) await print((process.stdout.isTTY ? CLEAR_SCREEN : "\n") + heading);
      await (json ? printJson(examination.diagnosis) : printExamination(examination));
    }
    await pause(WATCH_EVERY, stopping.signal);
  }
  return exitCode;
}

async function printExamination({ diagnosis, actions, snapshot }: Examination): Promise<void> {
  const isHealthy = diagnosis.findings.length === 0;
  if (isHealthy) {
    const agents = snapshot.hosts.reduce((sum, { agentCount }) => sum + agentCount, 0);
    const running = agents === 0 ? "No agent runs" : agents === 1 ? "1 agent runs" : `${agents} agents run`;
    await print(`✓ Nothing is wrong. ${running} in the namespace ${quote(snapshot.namespace)}.`);
  }
  for (const line of diagnosisLines(diagnosis)) await print(line);
  if (!isHealthy || actions.length === 0) return;
  await print("");
  const times = ["P50", "P99", "TRANSIT", "MAILBOX", "QUEUE", "OWN CODE", "NESTED", "COMMIT"];
  await printTable(["ACTION", "CALLS/S", "ERRORS", ...times], actions.slice(0, ACTIONS_SHOWN).map(rowOf));
}

function rowOf({ type, action, rate, errors, p50, p99, split }: ActionSummary): TableCell[] {
  const { transit, mailbox, queue, own, nested, commit } = split;
  const times = [p50, p99, transit, mailbox, queue, own, nested, commit].map((ms) => (ms > 0 ? duration(ms) : "-"));
  return [`${type}/${action}`, rate.toFixed(rate < 10 ? 1 : 0), String(errors), ...times];
}
