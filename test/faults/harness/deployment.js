// Starts, commands and kills the processes of a run.
import { fork } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import { openConnection } from "../../../dist/src/exchange/nats/connection.js";
import { startProxy } from "../../support/proxy.js";
import { recorder } from "../fixtures/history.js";
import { adopt, end, eventually } from "./lifetime.js";
import { prepareServers, steadyPort } from "./servers.js";

/** A twentieth of the calls is traced, which keeps the exporters busy and leaves the processor to the calls. */
const SAMPLING = { OTEL_TRACES_SAMPLER: "parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG: "0.05" };

/** A place for one process, which a new one takes after a kill. A host or a caller has its own proxy to each node. */
class ProcessSlot {
  proxies = [];
  #generation = 0;

  /** In a run with two releases, each new process is of the other. `first` is the release of the first. */
  constructor(deployment, program, label, first = "this") {
    Object.assign(this, { deployment, program, label, first });
  }

  async start() {
    const { settings, record, children } = this.deployment;
    const name = `${this.label}.${++this.#generation}`;
    const isLast = (this.#generation % 2 === 1) === (this.first === "last");
    const release = isLast ? settings.lastRelease : undefined;
    record("process", { process: name, release: release ? "last" : "this" });
    const given = JSON.stringify({ ...settings, name, release, servers: this.proxies.map(({ url }) => url) });
    const log = openSync(join(settings.folder, `${name}.log`), "a");
    const options = { env: SAMPLING, execArgv: [], stdio: ["ignore", log, log, "ipc"] };
    const child = adopt(fork(new URL(`../fixtures/${this.program}.js`, import.meta.url), [given], options));
    closeSync(log);
    children.push(child);
    const answers = new Map();
    const exited = once(child, "exit").then(([code, signal]) => record("exited", { process: name, code, signal }));
    const answer = (number) => Promise.race([exited, new Promise((resolve) => answers.set(number, resolve))]);
    child.on("message", ({ number, value }) => {
      answers.get(number)(value);
      answers.delete(number);
    });
    const ready = answer(0);
    let commandsSent = 0;
    const ask = async (command, ...args) => {
      const number = ++commandsSent;
      await ready;
      child.send({ number, command, args }, () => {});
      return answer(number);
    };
    Object.assign(this, {
      name,
      child,
      exited,
      ask: (command, ...args) => eventually(`${name} to ${command}`, ask(command, ...args)),
    });
    await eventually(`${name} to start`, ready);
  }

  async kill() {
    this.deployment.record("killed", { process: this.name });
    await end(this.child);
  }

  async close() {
    await this.ask("close");
    await eventually(`${this.name} to end by itself`, this.exited);
  }

  /** Does `cut`, `block`, `stall` or `unblock` to all its connections. */
  network(change) {
    for (const proxy of this.proxies) proxy[change]();
  }
}

/** The servers and processes of one run. */
export class Deployment {
  children = [];
  servers = [];
  hosts = [1, 2].map((number) => new ProcessSlot(this, "host", `host${number}`, number === 2 ? "last" : "this"));
  callers = [1, 2, 3].map(
    (number) => new ProcessSlot(this, "caller", `caller${number}`, number === 3 ? "last" : "this"),
  );
  collector = new ProcessSlot(this, "collector", "collector");
  /** A bare NATS client. `ask` makes a JetStream request, and gives nothing if no answer comes. */
  operator = {
    publish: (subject, data) => this.#connection.publish(subject, data),
    ask: async (path, query) => {
      const answer = this.#connection.request(`$JS.API.${path}`, JSON.stringify(query), { timeout: 5000 });
      return (await answer.catch(() => undefined))?.json();
    },
  };
  #connection;
  #closeServers;

  constructor(settings) {
    this.settings = settings;
    this.record = recorder(settings.folder, "harness");
  }

  get members() {
    return [...this.hosts, ...this.callers];
  }

  async open() {
    const { servers, credentials, close } = await prepareServers(this.settings);
    const port = await steadyPort();
    this.servers = servers;
    this.#closeServers = close;
    Object.assign(this.settings, { credentials, port, collector: `http://127.0.0.1:${port}` });
    for (const slot of this.members) slot.proxies = await Promise.all(servers.map((each) => startProxy(each.port)));
    await Promise.all([...servers, this.collector].map((each) => each.start()));
    const addresses = servers.map((server) => `127.0.0.1:${server.port}`);
    this.#connection = await openConnection({ servers: addresses, nats: credentials });
    await Promise.all(this.hosts.map((host) => host.start()));
    await this.hosts[0].ask("launch");
    await Promise.all(this.callers.map((caller) => caller.start()));
  }

  /** Ends whatever still runs. */
  async clear() {
    await Promise.all([...this.members, this.collector].map(({ child }) => end(child)));
    await this.#connection?.close();
    await this.#closeServers?.();
    await Promise.all(this.members.flatMap(({ proxies }) => proxies.map((proxy) => proxy.close())));
  }
}
