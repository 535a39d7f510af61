#!/usr/bin/env node
// The `lyceum` command. It loads only the subcommand that is named, runs it, and turns its outcome into an exit code.
import { VERSION } from "../src/version.js";
import { type Command, UsageError } from "./command.js";

const summaries: Record<string, string> = {
  doctor: "Say what is wrong right now, and why",
  demo: "Run the shipped example and print its timeline",
  run: "Run a program with a server and a collector, and print its timeline",
  dev: "Start NATS, the collector and the viewer",
  timeline: "Print the timeline of log folders and OTLP JSON files",
  serve: "Host agents: by key, for a pool, or one alone",
  gateway: "Expose agents over A2A",
  mcp: "Serve agents as MCP tools",
  ps: "List agents",
  calls: "List the calls that are running or waiting now",
  call: "Call an action",
  describe: "Show an agent's type and actions",
  ping: "Measure the round trip to an agent",
  stop: "Stop an agent",
  parked: "List or retry durable calls that were set aside",
  schedules: "List or remove scheduled calls",
};

/** These work with no running namespace, and lie in commands/local/. */
const LOCAL = ["demo", "run", "dev", "timeline"];

const overview = `Usage: lyceum <command> [options]

${Object.entries(summaries)
  .map(([name, summary]) => `  ${name.padEnd(11)}${summary}`)
  .join("\n")}

If something is slow, fails or hangs, start with "lyceum doctor".
"lyceum <command> --help" tells more.`;

/** After the name of a program, `--help` belongs to that program. */
function asksForHelp(name: string, args: string[]): boolean {
  const end = args.findIndex((arg) => arg === "--" || (name === "run" && !arg.startsWith("-")));
  return (end < 0 ? args : args.slice(0, end)).some((arg) => arg === "--help" || arg === "-h");
}

async function main([name, ...args]: string[]): Promise<number> {
  if (name === "--version" || name === "--help" || name === "-h") {
    console.log(name === "--version" ? VERSION : overview);
    return 0;
  }
  if (name === undefined || !Object.hasOwn(summaries, name)) {
    console.error(
      name === undefined ? overview : `lyceum: there is no command ${JSON.stringify(name)}.\n\n${overview}`,
    );
    return 2;
  }
  const command: Command = await import(`./commands/${LOCAL.includes(name) ? "local/" : ""}${name}.js`);
  if (asksForHelp(name, args)) {
    console.log(command.usage);
    return 0;
  }
  try {
    return await command.run(args);
  } catch (error) {
    if (!(error instanceof Error)) throw error;
    const misuse = error instanceof UsageError || ("code" in error && String(error.code).startsWith("ERR_PARSE_ARGS"));
    const message = error.message.replace(/[^\P{Cc}\n]/gu, "\uFFFD");
    console.error(`lyceum ${name}: ${message}${misuse ? `\nSee "lyceum ${name} --help".` : ""}`);
    return misuse ? 2 : 1;
  }
}

// A reader such as `head` may close the pipe early.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
  process.exit();
});
process.exitCode = await main(process.argv.slice(2));
