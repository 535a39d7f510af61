// Starts, commands and kills the processes of a run.
import { fork } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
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

  constructor(deployment, program, label) {
    Object.assign(this, { deployment, program, label });
  }

  async start() {
    const { settings, record, pids } = this.deployment;
    const name = `${this.label}.${++this.#generation}`;
    const given = JSON.stringify({ ...settings, name, servers: this.proxies.map(({ url }) => url) });
    const log = openSync(join(settings.folder, `${name}.log`), "a");
    const options = { env: SAMPLING, execArgv: [], stdio: ["ignore", log, log, "ipc"] };
    const child = adopt(fork(new URL(`../fixtures/${this.program}.js`, import.meta.url), [given], options));
    closeSync(log);
    pids.push(child.pid);
    const answers = new Map();
    const exited = once(child, "exit").then(([code, signal]) => record("exited", { process: name, code, signal }));
    const answer = (number) => Promise.race([exited, new Promise((resolve) => answers.set(number, resolve))]);
    child.on("message", ({ number, value }) => answers.get(number)(value));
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
  pids = [];
  servers = [];
  hosts = [1, 2].map((number) => new ProcessSlot(this, "host", `host${number}`));
  callers = [1, 2, 3].map((number) => new ProcessSlot(this, "caller", `caller${number}`));
  collector = new ProcessSlot(this, "collector", "collector");

  constructor(settings) {
    this.settings = settings;
    this.record = recorder(settings.folder, "harness");
  }

  get members() {
    return [...this.hosts, ...this.callers];
  }

  async open() {
    const { servers, token } = await prepareServers(this.settings);
    const port = await steadyPort();
    this.servers = servers;
    Object.assign(this.settings, { token, port, collector: `http://127.0.0.1:${port}` });
    for (const slot of this.members) slot.proxies = await Promise.all(servers.map((each) => startProxy(each.port)));
    await Promise.all([...servers, this.collector].map((each) => each.start()));
    await Promise.all(this.hosts.map((host) => host.start()));
    await this.hosts[0].ask("launch");
    await Promise.all(this.callers.map((caller) => caller.start()));
  }

  /** Ends whatever still runs. */
  async clear() {
    await Promise.all([...this.members, this.collector, ...this.servers].map(({ child }) => end(child)));
    await Promise.all(this.members.flatMap(({ proxies }) => proxies.map((proxy) => proxy.close())));
  }
}
