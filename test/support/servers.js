// nats-servers with a configuration of the test's own, in each version that Lyceum is tested on.
import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { connect as connectNats } from "@nats-io/transport-node";
import { connect } from "lyceum";
import { describe, expect, onTestFinished } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { goTool } from "./go-tools.js";
import { scratchFolder } from "./processes.js";

const HOST = "127.0.0.1";
const BINARIES = { 2.14: findBinary, 2.15: () => goTool("nats-server") };
const JETSTREAM = "jetstream { store_dir: $STORE }";

/**
 * Defines the same tests once for each server version. `define` gets `{ version, start, startCluster }`. All that those
 * start or open is ended after the test.
 */
export function onEachServer(define) {
  describe.each(Object.keys(BINARIES))("nats-server %s", (version) => {
    const make = async (config, name = "server") => new TestServer(await BINARIES[version](), name, config);
    define({
      version,
      /** One server. In its configuration, `$STORE` stands for its folder. `listen` and `server_name` are added. */
      start: async (config = JETSTREAM, name = undefined) => (await make(config, name)).start(),
      /** Three nodes that have elected a leader. `configOf(index)` gives a node's configuration. */
      async startCluster(configOf = () => JETSTREAM) {
        const ports = [await freePort(), await freePort(), await freePort()];
        const routes = JSON.stringify(ports.map((port) => `nats://${HOST}:${port}`));
        const node = async (port, index) => {
          const cluster = `cluster { name: test, listen: "${HOST}:${port}", routes: ${routes} }`;
          return (await make(`${configOf(index)}\n${cluster}`, `n${index + 1}`)).start();
        };
        const nodes = await Promise.all(ports.map(node));
        await expect.poll(() => nodes.some(({ log }) => /new JetStream cluster metadata leader/i.test(log))).toBe(true);
        return nodes;
      },
    });
  });
}

const given = new Set();

/** A free port below those that the system hands out, so that it is still free when its server restarts. */
export async function freePort() {
  for (;;) {
    const port = 2000 + randomInt(10_000);
    if (given.has(port) || (port >= 4000 && port < 9000)) continue;
    given.add(port);
    const probe = createServer().listen(port, HOST);
    if (await once(probe, "listening").catch(() => false)) return once(probe.close(), "close").then(() => port);
  }
}

/** A server that can be stopped and started again on its port. */
class TestServer {
  /** All that it has printed. */
  log = "";
  #folder = scratchFolder();
  /** The folder that `$STORE` stands for. It may be changed, replaced or removed while the server is stopped. */
  store = join(this.#folder, "store");
  #child;

  constructor(binary, name, config) {
    Object.assign(this, { binary, name, config });
    onTestFinished(() => this.stop("SIGKILL"));
  }

  get url() {
    return `nats://${HOST}:${this.port}`;
  }

  get pid() {
    return this.#child.pid;
  }

  async start(config = this.config) {
    this.port ??= await freePort();
    const from = this.log.length;
    this.#child = spawn(this.binary, ["-c", this.#write(config)], { stdio: ["ignore", "ignore", "pipe"] });
    await new Promise((resolve, reject) => {
      this.#child.on("error", reject).on("close", () => reject(new Error(`nats-server ended: ${this.log}`)));
      this.#child.stderr.setEncoding("utf8").on("data", (text) => {
        this.log += text;
        if (this.log.includes("Server is ready", from)) resolve();
      });
    });
    return this;
  }

  async stop(signal = "SIGTERM") {
    if (this.#child?.kill(signal)) await once(this.#child, "close");
  }

  /** Changes the configuration while the server runs. */
  async reload(config) {
    const from = this.log.length;
    this.#write(config);
    this.#child.kill("SIGHUP");
    await expect.poll(() => this.log.slice(from)).toContain("Reloaded server configuration");
  }

  /** A manager on this server. */
  async connect(options = {}) {
    const manager = await connect({ servers: this.url, ...options });
    onTestFinished(() => manager.close());
    return manager;
  }

  /** A bare NATS connection. Its `api(subject, body)` asks JetStream, and throws if the answer is an error. */
  async operator(options = {}) {
    const connection = await connectNats({
      servers: this.url,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 50,
      ...options,
    });
    onTestFinished(() => connection.close());
    const api = async (subject, body) => {
      const answer = (await connection.request(`$JS.API.${subject}`, JSON.stringify(body), { timeout: 20_000 })).json();
      if (answer.error) throw new Error(`${subject}: ${answer.error.description}`);
      return answer;
    };
    return Object.assign(connection, { api });
  }

  #write(config) {
    this.config = config;
    const file = join(this.#folder, "server.conf");
    const own = config.replaceAll("$STORE", JSON.stringify(this.store));
    writeFileSync(file, `server_name: ${this.name}\nlisten: "${HOST}:${this.port}"\n${own}\n`);
    return file;
  }
}
