// Starts a private nats-server that ends with this process.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import type { Socket } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { checkKeys } from "../../wire/option-checks.js";
import { FOLDER_PREFIX, writeAccess } from "./access.js";
import { findBinary } from "./binary.js";
import type { Report } from "./server-supervisor.js";
import { SUPERVISOR_TEXT } from "./server-supervisor-text.js";

/** How to start a private nats-server. */
export interface ServerOptions {
  /** A port on 127.0.0.1. By default the server takes a free one. */
  port?: number;
  /** A folder for JetStream's data, which is kept. By default a temporary one, removed when the server ends. */
  storeDir?: string;
  /** The token that clients must give, or `false` for none. By default a random one. */
  token?: string | false;
  /** More text for nats-server's configuration file. */
  config?: string;
  /** The path of the nats-server to run, in place of the usual search. */
  binary?: string;
}

/** A running nats-server with JetStream. It ends with this process, and does not keep this process alive. */
export interface NatsServer extends AsyncDisposable {
  /** `nats://127.0.0.1:port`, with no secret in it. */
  readonly url: string;
  readonly port: number;
  readonly token: string | undefined;
  /** The process id of nats-server itself. */
  readonly pid: number;
  /** Resolves with the reason once the server has ended, whether it was stopped or it failed. */
  readonly ended: Promise<string>;
  /** Resolves once the server has ended and its temporary files are gone. It can be repeated. */
  stop(): Promise<void>;
}

/** Starts a nats-server on loopback, and resolves once it takes connections. */
export async function startServer(options: ServerOptions = {}): Promise<NatsServer> {
  checkKeys("startNats()", options, ["port", "storeDir", "token", "config", "binary"]);
  const { port = 0, config = "" } = options;
  const token = options.token === false ? undefined : (options.token ?? randomBytes(24).toString("hex"));
  if (!Number.isInteger(port) || port < 0 || port > 65_535) {
    throw new RangeError(`The server's port must be a whole number up to 65535, not ${port}.`);
  }
  if (token !== undefined && !/^[ -~]+$/.test(token)) {
    throw new TypeError("The server's token must be printable ASCII and not empty. Pass false for no token.");
  }
  const binary = options.binary ?? (await findBinary());

  // Only this user can read the folder, whereas anyone can read a command line.
  const scratch = await mkdtemp(join(tmpdir(), FOLDER_PREFIX));
  const file = join(scratch, "server.conf");
  const authorization = token === undefined ? "" : `authorization { token: ${JSON.stringify(token)} }`;
  await writeFile(file, `${config}\n${authorization}\n`, { mode: 0o600 });
  const store = resolve(options.storeDir ?? join(scratch, "store"));
  const args = ["-c", file, "-a", "127.0.0.1", "-p", String(port || -1), "-js", "-sd", store];

  const server = await supervise(scratch, binary, args);
  // Without it the server works all the same, and only "--attach" can't find it.
  await writeAccess(scratch, server.port, token).catch(() => {});
  return { ...server, url: `nats://127.0.0.1:${server.port}`, token, [Symbol.asyncDispose]: server.stop };
}

async function supervise(scratch: string, binary: string, args: string[]) {
  const program = join(scratch, "server-supervisor.mjs");
  await writeFile(program, SUPERVISOR_TEXT, { mode: 0o600 });
  // Detached, so that a terminal's Ctrl-C reaches only the parent, which needs the server to stop its agents.
  const supervisor = spawn(process.execPath, [program, scratch, binary, ...args], {
    detached: true,
    windowsHide: true,
    stdio: ["pipe", "pipe", "ignore"],
    env: { ...process.env, NODE_OPTIONS: "", ELECTRON_RUN_AS_NODE: "1" },
  });
  // Bun's pipes have no `ref` and `unref`.
  const handles = [supervisor, supervisor.stdin as Socket, supervisor.stdout as Socket].filter(
    (handle) => typeof handle.unref === "function",
  );
  let running: number | undefined;
  let failure = "its supervising process ended";
  supervisor.on("error", (error) => {
    failure = error.message;
  });
  supervisor.stdin.on("error", () => {});

  const ended = new Promise((done) => supervisor.on("close", done)).then(async () => {
    // A supervisor that was killed has left its work undone.
    if (running !== undefined) kill(running);
    await rm(scratch, { recursive: true, force: true, maxRetries: 5 }).catch(() => {});
    return failure;
  });
  const listening = await new Promise<{ pid: number; port: number }>((done, fail) => {
    createInterface({ input: supervisor.stdout }).on("line", (line) => {
      const report: Report = JSON.parse(line);
      running = "pid" in report ? report.pid : undefined;
      if ("pid" in report) done(report);
      else failure = report.ended;
    });
    ended.then(() => fail(new Error(`nats-server (${binary}) did not start: ${failure}`)));
  });
  for (const handle of handles) handle.unref();

  async function stop(): Promise<void> {
    for (const handle of handles) if (!("destroyed" in handle && handle.destroyed)) handle.ref();
    supervisor.stdin.destroy();
    await ended;
  }
  return { ...listening, ended, stop };
}

function kill(pid: number): void {
  try {
    process.kill(pid, "SIGKILL");
  } catch {
    // It has ended already.
  }
}
