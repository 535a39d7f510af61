// `lyceum serve`: runs one agent, or joins a pool of hosts and runs the agents that others launch there.
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import type { AgentClass } from "../../src/agent/agent.js";
import { profileOf } from "../../src/agent/definition.js";
import type { Manager } from "../../src/agent/manager.js";
import { Deferred } from "../../src/async/deferred.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { exportedClasses } from "../../src/manager/executors/class-loading.js";
import { joinPool } from "../../src/manager/pool-host.js";
import { containStrayErrors } from "../../src/runtime/lifecycle/stray-errors.js";
import { flushTelemetry } from "../../src/telemetry/setup/setup.js";
import { quote } from "../../src/wire/errors.js";
import { fromJson } from "../../src/wire/json.js";
import { checkName } from "../../src/wire/option-checks.js";
import { decodeValue } from "../../src/wire/value-reader.js";
import { encodeValue } from "../../src/wire/value-writer.js";
import { UsageError } from "../command.js";
import { CONNECTION_FLAGS, CONNECTION_USAGE, connectWith } from "../connection.js";
import { failureText } from "../live/failure.js";
import { countIn } from "../live/flags.js";
import { startOwnTelemetry } from "../telemetry.js";

export const usage = `Usage: lyceum serve MODULE --pool NAME [options]
       lyceum serve MODULE --agent CLASS [--id ID] [options]

Runs agents of the classes that MODULE exports: those that others launch with
{ executor: { pool: NAME } }, or one by itself. SIGINT and SIGTERM stop them in
order; a second signal exits at once. An error that an agent leaves uncaught
stops that agent only.

As a host of a pool:
  --pool NAME           The pool to join
  --allow-endpoint URL  Let agents export telemetry there; repeat for more
  --allow-folder PATH   Let agents write logs inside this folder
  --allow-module NAME   Let agents use this log processor

As one agent:
  --agent CLASS         The class's name or type
  --id ID               Its id; with one, its mail and state wait for the next run
  --args JSON           The constructor's arguments, as a JSON array
  --max-concurrency N   How many actions run at once
  --capability NAME     A capability besides those of its class; repeat for more

${CONNECTION_USAGE}

It exports telemetry if an OTEL_* variable names an endpoint, and logs to the
console unless LYCEUM_LOG_CONSOLE is false.`;

const FLAGS = {
  ...CONNECTION_FLAGS,
  pool: { type: "string" },
  "allow-endpoint": { type: "string", multiple: true },
  "allow-folder": { type: "string", multiple: true },
  "allow-module": { type: "string", multiple: true },
  agent: { type: "string" },
  id: { type: "string" },
  args: { type: "string" },
  "max-concurrency": { type: "string" },
  capability: { type: "string", multiple: true },
} as const;

const parse = (args: string[]) => parseArgs({ args, options: FLAGS, allowPositionals: true });
type Flags = ReturnType<typeof parse>["values"];

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parse(args);
  const [module, ...extra] = positionals;
  if (module === undefined || extra.length > 0) throw new UsageError("Give one module that exports the agents.");
  if ((flags.pool === undefined) === (flags.agent === undefined))
    throw new UsageError("Give either --pool or --agent.");
  if (
    flags.pool !== undefined &&
    (flags.id ?? flags.args ?? flags["max-concurrency"] ?? flags.capability) !== undefined
  ) {
    throw new UsageError(
      "--id, --args, --max-concurrency and --capability go with --agent. In a pool, the launcher sets them.",
    );
  }
  if (flags.agent !== undefined && (flags["allow-endpoint"] ?? flags["allow-folder"] ?? flags["allow-module"])) {
    throw new UsageError("--allow-endpoint, --allow-folder and --allow-module go with --pool.");
  }
  if (!statSync(module, { throwIfNoEntry: false })?.isFile())
    throw new UsageError(`There is no file ${quote(module)}.`);

  const signalled = untilSignal();
  const telemetry = await startOwnTelemetry(flags.pool ?? (flags.agent as string));
  let manager: Manager | undefined;
  try {
    const classes = await exportedClasses(pathToFileURL(resolve(module)).href).catch((error) => {
      // Node does not say where the syntax error of an imported module is.
      const hint = error instanceof SyntaxError ? `\n"node ${module}" shows the line.` : "";
      throw new Error(`${quote(module)} could not be loaded. ${failureText(error)}${hint}`);
    });
    if (classes.length === 0) throw new Error(`${quote(module)} exports no class that extends Agent.`);
    manager = await connectWith(flags);
    const crashed = new Deferred();
    let exitCode = 0;
    containStrayErrors((error) => {
      console.error(`lyceum serve: stopping after an uncaught error that belongs to no agent. ${failureText(error)}`);
      exitCode = 1;
      crashed.resolve();
    });
    const stopAsked = Promise.race([signalled, crashed.promise]);
    await (flags.pool === undefined ? serveAgent : servePool)(manager, classes, flags, stopAsked);
    return exitCode;
  } finally {
    await manager?.close().catch(() => {});
    await Promise.all([telemetry?.shutdown(), flushTelemetry()]);
    // The agents' own timers and sockets must not keep a stopped server alive.
    setTimeout(() => process.exit(), 200).unref();
  }
}

function untilSignal(): Promise<void> {
  const signalled = new Deferred();
  for (const [signal, code] of [
    ["SIGINT", 130],
    ["SIGTERM", 143],
  ] as const) {
    process.once(signal, () => {
      signalled.resolve();
      process.once(signal, () => process.exit(code));
    });
  }
  return signalled.promise;
}

async function servePool(manager: Manager, classes: AgentClass[], flags: Flags, signalled: Promise<void>) {
  const { pool } = flags;
  checkName("A pool's name", pool);
  const policy = {
    endpoints: flags["allow-endpoint"] ?? [],
    folders: flags["allow-folder"] ?? [],
    modules: flags["allow-module"] ?? [],
  };
  const host = await joinPool(manager, pool, classes, policy);
  console.error(
    `Serving pool ${quote(pool)} as ${host.id}: ${classes.map((Class) => profileOf(Class).type).join(", ")}`,
  );
  const { signal } = AgentManager.membershipOf(manager).caller.exchange.transport;
  await Promise.race([signalled, new Promise((closed) => signal.addEventListener("abort", closed))]);
  await host.close();
  signal.throwIfAborted();
}

async function serveAgent(manager: Manager, classes: AgentClass[], flags: Flags, signalled: Promise<void>) {
  const Class =
    classes.find((each) => profileOf(each).type === flags.agent) ?? classes.find(({ name }) => name === flags.agent);
  if (!Class) {
    const known = classes.map(({ name }) => name).join(", ");
    throw new UsageError(`The module exports no agent ${quote(String(flags.agent))}. It has: ${known}.`);
  }
  const bound = flags["max-concurrency"];
  const maxConcurrency = bound === undefined ? undefined : countIn("--max-concurrency", bound);
  const launching = manager.launch(Class, {
    id: flags.id,
    args: argumentsIn(manager, flags.args),
    maxConcurrency,
    capabilities: flags.capability,
  });
  const ended = launching.then((handle) => {
    console.error(`Serving ${profileOf(Class).type} as ${quote(handle.$id)}`);
    return manager.wait([handle]);
  });
  void signalled.then(() => manager.close()).catch(() => {});
  const [ending] = await ended.catch((error) => {
    throw new Error(`The agent did not start. ${failureText(error)}`);
  });
  if (ending?.error !== undefined) throw new Error(`The agent stopped with an error. ${failureText(ending.error)}`);
}

function argumentsIn(manager: Manager, json = "[]"): unknown[] {
  let args: unknown;
  try {
    args = fromJson(json);
  } catch {}
  if (!Array.isArray(args)) throw new UsageError(`--args must be a JSON array, such as '[1, "two"]'.`);
  return decodeValue(encodeValue(args), AgentManager.membershipOf(manager).caller.bind) as unknown[];
}
