// `lyceum demo`: runs examples/demo as `lyceum run` would.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { checkRunFlags, RUN_FLAGS, RUN_USAGE } from "../../run/flags.js";
import { runTraced } from "../../run/traced-run.js";

export const usage = `Usage: lyceum demo [options] [FILE…]

Surveys text or Markdown files, by default five of Lyceum's docs, and prints the timeline.
A coordinator has a reader measure each file, and an indexer find their keywords and the two
most alike; each agent has its own process. The source is in the package's examples/demo.

A file that can't be read is a failed call. The rest go on, and the exit code is 1.

${RUN_USAGE}`;

const root = fileURLToPath(new URL("../../../..", import.meta.url));

/** Few enough for the table and the timeline to fit on a screen. */
const OWN_DOCS = [
  "README.md",
  ...["agents", "calls", "state", "operations/backends"].map((name) => join("docs", "guides", `${name}.md`)),
];

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: RUN_FLAGS, allowPositionals: true });
  const file = join(root, "examples", "demo", "main.js");
  // The docs' folder is passed as `--base`. Changing to it would move the user's relative log paths into the package.
  const paths = positionals.length === 0 ? ["--base", root, "--", ...OWN_DOCS] : ["--", ...positionals];
  return runTraced({ name: "demo", nodeOptions: [], file, args: paths }, checkRunFlags(values));
}
