// `lyceum serve`: runs one agent, hosts agents by key, or joins a pool and runs the agents that others launch there.

import { statSync } from "node:fs";
import { constants } from "node:os";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import type { AgentClass } from "../../src/agent/agent.js";
import { profileOf } from "../../src/agent/definition.js";
import type { Manager } from "../../src/agent/manager.js";
import { Deferred } from "../../src/async/deferred.js";
import { within } from "../../src/async/timers.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { exportedClasses } from "../../src/manager/executors/class-loading.js";
import { joinPool } from "../../src/manager/pool-host.js";
import { HostReporter } from "../../src/runtime/lifecycle/reporting/host-reporter.js";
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
import { countIn, timeoutIn } from "../live/flags.js";
import { onSignals } from "../signals.js";
import { startOwnTelemetry } from "../telemetry.js";

export const usage = `Usage: lyceum serve MODULE --pool NAME [options]
       lyceum serve MODULE --agent CLASS [--id ID] [options]
       lyceum serve MODULE --keyed CLASS [options]

Runs agents of the classes that MODULE exports: those that others launch with
{ executor: { pool: NAME } }, one by itself, or one for each key that is called.
SIGINT and SIGTERM stop them in order; a second signal exits at once. An error
that an agent leaves uncaught stops that agent only.

As a host of a pool:
  --pool NAME           The pool to join
  --allow-endpoint URL  Let agents export telemetry there; repeat for more
  --allow-folder PATH   Let agents write logs inside this folder
  --allow-module NAME   Let agents use this log processor

As one agent:
  --agent CLASS         The class's name or type
  --id ID               Its id; with one, its mail and state wait for the next run
  --args JSON           The constructor's arguments, as a JSON array

By key:
  --keyed CLASS         The class's name or type; repeat for more
  --idle TIME           How long an agent stays without work (60s)
  --always KEY          Keep this key running on one host; repeat for more
  --max-agents N        The most of each class that this host keeps active

As one agent, or by key:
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
  keyed: { type: "string", multiple: true },
  idle: { type: "string" },
  always: { type: "string", multiple: true },
  "max-agents": { type: "string" },
  id: { type: "string" },
  args: { type: "string" },
  "max-concurrency": { type: "string" },
  capability: { type: "string", multiple: true },
} as const;

const isFile = (path: string) => statSync(path, { throwIfNoEntry: false })?.isFile();
const parse = (args: string[]) => parseArgs({ args, options: FLAGS, allowPositionals: true });
type Flags = ReturnType<typeof parse>["values"];

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parse(args);
  const [module, ...extra] = positionals;
  if (module === undefined || extra.length > 0) throw new UsageError("Give one module that exports the agents.");
  checkFlags(flags);
  if (!isFile(module)) {
    const source = module.replace(/js$/, "ts");
    throw new UsageError(
      `There is no file ${quote(module)}.${isFile(source) ? ` Did you mean ${quote(source)}?` : ""}`,
    );
  }

  const signalled = untilSignal();
  const telemetry = await startOwnTelemetry(flags.pool ?? flags.agent ?? (flags.keyed?.[0] as string));
  let manager: Manager | undefined;
  try {
    const classes = await exportedClasses(pathToFileURL(resolve(module)).href).catch((error) => {
      // Node does not say where the syntax error of an imported module is.
      const hint = error instanceof SyntaxError ? `\n"node ${module}" shows the line.` : "";
      throw new Error(`${quote(module)} could not be loaded. ${failureText(error)}${hint}`);
    });
    if (classes.length === 0) throw new Error(`${quote(module)} exports no class that extends Agent.`);
    manager = await connectWith(flags);
    const { exchange } = AgentManager.membershipOf(manager).caller;
    const crashed = new Deferred();
    let exitCode = 0;
    containStrayErrors((error) => {
      console.error(`lyceum serve: stopping after an uncaught error that belongs to no agent. ${failureText(error)}`);
      exitCode = 1;
      void within(exchange.transport.storeWait, HostReporter.of(exchange).noteCrash(error)).then(() =>
        crashed.resolve(),
      );
    });
    const stopAsked = Promise.race([signalled, crashed.promise]);
    const serve = flags.keyed ? serveKeyed : flags.pool === undefined ? serveAgent : servePool;
    await serve(manager, classes, flags, stopAsked);
    return exitCode;
  } finally {
    await manager?.close().catch(() => {});
    await Promise.all([telemetry?.shutdown(), flushTelemetry()]);
    // The agents' own timers and sockets must not keep a stopped server alive.
    setTimeout(() => process.exit(), 200).unref();
  }
}

function checkFlags(flags: Flags): void {
  const hasAny = (...names: (keyof Flags)[]) => names.some((name) => flags[name] !== undefined);
  if ([flags.pool, flags.agent, flags.keyed].filter((given) => given !== undefined).length !== 1) {
    throw new UsageError("Give either --pool or --agent, or --keyed.");
  }
  if (hasAny("pool") && hasAny("id", "args", "max-concurrency", "capability")) {
    throw new UsageError(
      "--id, --args, --max-concurrency and --capability go with --agent. In a pool, the launcher sets them.",
    );
  }
  if (hasAny("keyed") && hasAny("id", "args")) {
    throw new UsageError("--id and --args go with --agent. A keyed agent gets both from its key.");
  }
  if (!hasAny("pool") && hasAny("allow-endpoint", "allow-folder", "allow-module")) {
    throw new UsageError("--allow-endpoint, --allow-folder and --allow-module go with --pool.");
  }
  if (!hasAny("keyed") && hasAny("idle", "always", "max-agents")) {
    throw new UsageError("--idle, --always and --max-agents go with --keyed.");
  }
}

function untilSignal(): Promise<void> {
  const signalled = new Deferred();
  let count = 0;
  onSignals(["SIGINT", "SIGTERM"], (signal) => {
    if (++count > 1) process.exit(128 + constants.signals[signal]);
    signalled.resolve();
  });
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
  await closeAtEnd(manager, [host], signalled);
}

async function serveKeyed(manager: Manager, classes: AgentClass[], flags: Flags, signalled: Promise<void>) {
  const chosen = [...new Set(flags.keyed?.map((name) => classNamed(classes, name)))];
  const options = {
    idle: flags.idle === undefined ? undefined : timeoutIn(flags.idle, "--idle"),
    always: flags.always,
    maxAgents: countOf(flags, "max-agents"),
    maxConcurrency: countOf(flags, "max-concurrency"),
    capabilities: flags.capability,
  };
  const served = await Promise.all(chosen.map((Class) => manager.serve(Class, options)));
  console.error(`Serving ${served.map(({ type }) => type).join(", ")} by key`);
  await closeAtEnd(manager, served, signalled);
}

/** Waits for a signal, or for the connection to close for good. That is an error. */
async function closeAtEnd(manager: Manager, hosts: { close(): Promise<unknown> }[], signalled: Promise<void>) {
  const { signal } = AgentManager.membershipOf(manager).caller.exchange.transport;
  await Promise.race([signalled, new Promise((closed) => signal.addEventListener("abort", closed))]);
  await Promise.all(hosts.map((host) => host.close()));
  signal.throwIfAborted();
}

function classNamed(classes: AgentClass[], name: string): AgentClass {
  const Class = classes.find((each) => profileOf(each).type === name) ?? classes.find((each) => each.name === name);
  if (Class) return Class;
  const known = classes.map((each) => each.name).join(", ");
  throw new UsageError(`The module exports no agent ${quote(name)}. It has: ${known}.`);
}

function countOf(flags: Flags, name: "max-agents" | "max-concurrency"): number | undefined {
  return flags[name] === undefined ? undefined : countIn(`--${name}`, flags[name]);
}

async function serveAgent(manager: Manager, classes: AgentClass[], flags: Flags, signalled: Promise<void>) {
  const Class = classNamed(classes, flags.agent as string);
  const maxConcurrency = countOf(flags, "max-concurrency");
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
