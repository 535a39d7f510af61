import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { connect as connectNats } from "@nats-io/transport-node";
import { connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { afterAll, afterEach, beforeAll, beforeEach, expect } from "vitest";

export const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));
export const AGENTS = fileURLToPath(new URL("../fixtures/agents.js", import.meta.url));

/** What a promise rejects with. The test fails if it resolves. */
export function failure(promise) {
  return promise.then(
    (value) => expect.fail(`Expected a failure, but got ${String(value)}`),
    (error) => error,
  );
}

export function isAlive(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/**
 * Gives a test file its own server, and each test its own namespace. All that a test opens through the world is
 * closed after it.
 */
export function useWorld({ server: serverOptions, limits } = {}) {
  let count = 0;
  let cleanUps = [];
  let inspector;
  const world = {
    server: undefined,
    namespace: undefined,

    async connect(options = {}) {
      const { namespace } = world;
      const manager = await connect({
        ...world.server.options,
        namespace,
        ...options,
        limits: { ...limits, ...options.limits },
      });
      cleanUps.push(() => manager.close());
      return manager;
    },

    /** A bare NATS connection. */
    async nats() {
      const { servers, nats } = world.server.options;
      const connection = await connectNats({ servers, ...nats });
      cleanUps.push(() => connection.close());
      return connection;
    },

    /** The number of messages under each subject of one of the namespace's streams. */
    async stored(stream, filter = ">") {
      inspector ??= await connectNats({
        servers: world.server.url,
        token: world.server.token,
        maxReconnectAttempts: -1,
      });
      const name = `LYCEUM_${world.namespace}_${stream.toUpperCase()}`;
      const query = JSON.stringify({ subjects_filter: `lyceum.${world.namespace}.${stream}.${filter}` });
      return (
        (await inspector.request(`$JS.API.STREAM.INFO.${name}`, query, { timeout: 20_000 })).json().state.subjects ?? {}
      );
    },

    async mailCount() {
      return Object.values(await world.stored("mail")).reduce((sum, count) => sum + count, 0);
    },

    get env() {
      const { url, token } = world.server;
      return { ...process.env, NATS_URL: url, NATS_TOKEN: token, LYCEUM_NAMESPACE: world.namespace };
    },

    /** Starts Node in this namespace. `output()` is all that it has printed, and `exited` its code or signal. */
    node(args, env = {}) {
      const child = spawn(process.execPath, args, { env: { ...world.env, ...env }, stdio: ["ignore", "pipe", "pipe"] });
      let output = "";
      for (const stream of [child.stdout, child.stderr]) {
        stream.on("data", (data) => {
          output += data;
        });
      }
      const exited = once(child, "close").then(([code, signal]) => code ?? signal);
      cleanUps.push(() => child.kill("SIGKILL") && exited);
      const printed = (text) => expect.poll(() => output).toMatch(text);
      return Object.assign(child, { exited, printed, output: () => output });
    },

    /** Starts `lyceum serve` on the shared agents, and waits until it serves. */
    async serve(...args) {
      const host = world.node([CLI, "serve", AGENTS, ...args]);
      await host.printed(/Serving/);
      return host;
    },

    /** The `executor` option of this name. For a pool it starts a host, which outlasts the test's managers. */
    async executor(name) {
      if (name !== "pool") return name;
      await world.serve("--pool", "tests");
      cleanUps.unshift(cleanUps.pop());
      return { pool: "tests" };
    },

    after(cleanUp) {
      cleanUps.push(cleanUp);
    },
  };

  beforeAll(async () => {
    world.server = await startNats(serverOptions);
  });
  afterAll(async () => {
    await inspector?.close();
    await world.server.stop();
  });
  beforeEach(() => {
    world.namespace = `test${++count}`;
  });
  afterEach(async () => {
    const pending = cleanUps.reverse();
    cleanUps = [];
    const errors = [];
    for (const cleanUp of pending) await Promise.resolve(cleanUp()).catch((error) => errors.push(error));
    if (errors.length > 0) throw errors[0];
  });
  return world;
}
