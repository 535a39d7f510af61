// The work of `lyceum run` and `lyceum demo`: runs a program with telemetry switched on, and prints its traces.

import type { Collector } from "../../collector/index.js";
import { harmless } from "../../collector/report/text.js";
import { stopRequested } from "../signals.js";
import type { RunFlags } from "./flags.js";
import { startLocalServers } from "./local-servers.js";
import { type ProgramExit, runNode } from "./program.js";
import { ProgramDoctor } from "./program-doctor.js";

/** A program to run and trace. */
export interface Program {
  /** Its service name, unless the environment or the program gives another. */
  name: string;
  /** Node's options, such as loaders. */
  nodeOptions: string[];
  file: string;
  args: string[];
}

/**
 * The variables that the program does not inherit. They are meant for the user's real servers, and would divert, sample
 * or break what is sent to the private ones.
 */
const NOT_INHERITED =
  /^(OTEL_(EXPORTER_OTLP_.*|(TRACES|LOGS|METRICS)_EXPORTER|TRACES_SAMPLER.*|SDK_DISABLED)|NATS_(CREDS|USER|PASSWORD|NKEY|CA|CERT|KEY|INBOX.*))$/;

const UNFINISHED = `Calls that had not ended are not in the timeline. To see them, add --log-level debug, or while the
program runs, use "lyceum calls --attach PROGRAM" in another terminal.`;

/** Runs a program with a server and a collector of its own, prints what it sent, and gives its exit code. */
export async function runTraced(program: Program, options: RunFlags): Promise<number> {
  const { collector, server, variables, close } = await startLocalServers();
  try {
    const env = {
      OTEL_SERVICE_NAME: program.name,
      // Wait longer than usual for the last export: the collector is certainly there, and the timeline is the point of
      // the run.
      LYCEUM_TELEMETRY_EXIT_TIMEOUT: "10000",
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !NOT_INHERITED.test(name))),
      ...variables,
      OTEL_METRICS_EXPORTER: "none",
      ...(options.logLevel && { LYCEUM_LOG_LEVEL: options.logLevel }),
    };
    // Ours comes after the user's preloads. If one of those starts an OpenTelemetry SDK, that SDK is the one used.
    const register = ["--import", new URL("../../instrumentation/register.js", import.meta.url).href];
    const args = [...program.nodeOptions, ...register, program.file, ...program.args];
    const doctor = new ProgramDoctor(server);
    const watching = doctor.watch();
    let isInterrupted = false;
    const exit = await runNode(args, env, options.json ? "stderr" : "stdout", (how) => {
      isInterrupted ||= how === "signal";
      doctor.stop();
    });
    await watching;

    if (options.json) printJson(collector, exit);
    else console.log(`\n${collector.report({ all: options.all })}`);
    if (isInterrupted || exit.signal) doctor.printLast();
    if (exit.signal) console.error(`lyceum: the program was ended by ${exit.signal}.`);
    if (exit.signal === "SIGINT" && options.logLevel !== "debug") console.error(UNFINISHED);
    if (options.view) {
      const stopped = stopRequested();
      await server.stop();
      console.error(`\nThe viewer is at ${collector.url} until you press Ctrl-C.`);
      await stopped;
    }
    return exit.exitCode;
  } finally {
    await close();
  }
}

/** One JSON document, written a trace to a line, since the whole may be longer than a string can be. */
function printJson(collector: Collector, exit: ProgramExit): void {
  const head = JSON.stringify({ version: 1, ...exit, looseLogs: collector.looseLogs(Number.POSITIVE_INFINITY) });
  console.log(`${harmless(head.slice(0, -1))},"traces":[`);
  for (const [place, { id }] of collector.traces({ order: "oldest" }).entries()) {
    console.log((place > 0 ? "," : "") + harmless(JSON.stringify(collector.trace(id))));
  }
  console.log("]}");
}
