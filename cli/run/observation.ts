import type { Collector } from "../../collector/index.js";
import type { RunOptions } from "./options.js";
import { type Ending, runNode, stopRequested } from "./program.js";
import { startStack } from "./stack.js";

/** A program to run under observation. */
export interface Program {
  /** Its service name, unless the environment or the program gives another. */
  name: string;
  /** Node's options, such as loaders. */
  nodeOptions: string[];
  file: string;
  args: string[];
}

/** Settings meant for the user's real servers, which would divert, thin out or break what is sent to ours. */
const DISPLACED =
  /^(OTEL_(EXPORTER_OTLP_.*|(TRACES|LOGS|METRICS)_EXPORTER|TRACES_SAMPLER.*|SDK_DISABLED)|NATS_(CREDS|USER|PASSWORD|NKEY|CA|CERT|KEY|INBOX.*))$/;

const UNFINISHED = `Calls that had not ended are not in the timeline. To see them, add --log-level debug, or while the
program runs, use "lyceum calls --attach PROGRAM" in another terminal.`;

/** Runs a program with a server and a collector of its own, prints what it sent, and gives its exit code. */
export async function observe(program: Program, options: RunOptions): Promise<number> {
  const { collector, server, variables, close } = await startStack();
  try {
    const env = {
      OTEL_SERVICE_NAME: program.name,
      // The collector is known to be there, and the timeline is what the run is for.
      LYCEUM_TELEMETRY_EXIT_TIMEOUT: "10000",
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !DISPLACED.test(name))),
      ...variables,
      OTEL_METRICS_EXPORTER: "none",
      ...(options.logLevel && { LYCEUM_LOG_LEVEL: options.logLevel }),
    };
    // After the user's preloads, so that an SDK among them keeps its place.
    const register = ["--import", new URL("../../instrumentation/register.js", import.meta.url).href];
    const args = [...program.nodeOptions, ...register, program.file, ...program.args];
    const ending = await runNode(args, env, options.json ? "stderr" : "stdout");

    if (options.json) printJson(collector, ending);
    else console.log(`\n${collector.report({ all: options.all })}`);
    if (ending.signal) console.error(`lyceum: the program was ended by ${ending.signal}.`);
    if (ending.signal === "SIGINT" && options.logLevel !== "debug") console.error(UNFINISHED);
    if (options.view) {
      const stopped = stopRequested();
      await server.stop();
      console.error(`\nThe viewer is at ${collector.url} until you press Ctrl-C.`);
      await stopped;
    }
    return ending.exitCode;
  } finally {
    await close();
  }
}

/** One JSON document, written a trace to a line, since the whole may be longer than a string can be. */
function printJson(collector: Collector, ending: Ending): void {
  const head = JSON.stringify({ version: 1, ...ending, looseLogs: collector.looseLogs(Number.POSITIVE_INFINITY) });
  console.log(`${head.slice(0, -1)},"traces":[`);
  for (const [place, { id }] of collector.traces({ order: "oldest" }).entries()) {
    console.log((place > 0 ? "," : "") + JSON.stringify(collector.trace(id)));
  }
  console.log("]}");
}
