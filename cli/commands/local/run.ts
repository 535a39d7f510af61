// `lyceum run`: runs a program with a private server and collector, and prints its timeline.
import { parse } from "node:path";
import { parseArgs } from "node:util";
import { UsageError } from "../../command.js";
import { checkRunFlags, RUN_FLAGS, RUN_USAGE } from "../../run/flags.js";
import { loaderOptions, resolveProgram } from "../../run/program-file.js";
import { runTraced } from "../../run/traced-run.js";

export const usage = `Usage: lyceum run [options] PROGRAM [arguments…]

Runs a Node program with a private nats-server, a collector and telemetry switched on, then
prints its timeline. connect() finds the server through NATS_URL and NATS_TOKEN. Signals are
passed on, and the exit code is the program's. If it hangs or is interrupted, the doctor says
what its calls wait for.

TypeScript runs through your project's tsx if it has one, or else through Node's own support.

${RUN_USAGE}
  --import MODULE    Preload a module, such as another loader; can be repeated`;

const options = {
  ...RUN_FLAGS,
  import: { type: "string", multiple: true },
  help: { type: "boolean", short: "h" },
} as const;

export async function run(args: string[]): Promise<number> {
  // Whatever follows the program's name is the program's.
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true });
  const start = tokens.find(({ kind }) => kind === "positional")?.index ?? args.length;
  const { values } = parseArgs({ args: args.slice(0, start), options });
  if (values.help) {
    console.log(usage);
    return 0;
  }
  const [name, ...rest] = args.slice(start);
  if (!name) throw new UsageError('Name the program to run, as in "lyceum run app.js".');
  const checked = checkRunFlags(values);
  const file = resolveProgram(name);
  const nodeOptions = loaderOptions(file, values.import ?? []);
  return runTraced({ name: parse(file).name, nodeOptions, file, args: rest }, checked);
}
