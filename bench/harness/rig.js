// Starts the servers and processes of a group of measurements, and runs its contenders in turns.
import { once } from "node:events";
import { mkdirSync, readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { startNats } from "lyceum/testing";
import { startSink } from "./sink.js";
import { summarize } from "./statistics.js";
import { Worker } from "./worker.js";

const MICROSECONDS_PER_TICK = 10_000;

/** A loopback port that was free a moment ago, for servers that can't tell which one they took. */
export async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Another program's processor time in microseconds. Only Linux tells it; elsewhere it is NaN. */
function cpuOf(pid) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ");
    return (Number(fields[11]) + Number(fields[12])) * MICROSECONDS_PER_TICK;
  } catch {
    return Number.NaN;
  }
}

/** A caller, an agent and the server between them. */
class Pair {
  constructor(parts) {
    Object.assign(this, parts);
  }

  /** Asks the caller and the agent the same. */
  both(command, argument) {
    return Promise.all([this.caller.ask(command, argument), this.agent.ask(command, argument)]);
  }

  /**
   * Runs `work`, which gives `{ count, ms }`, and adds the processor time for each of the count and the spans that
   * arrived. Sending the spans that are left at the end is on the clock, so that a long queue hides no work.
   */
  async measure(work) {
    const before = await this.#meters();
    const result = await work();
    if (this.traced) {
      const begin = performance.now();
      await this.both("flush");
      result.ms += performance.now() - begin;
    }
    const after = await this.#meters();
    const parts = ["caller", "agent", "server", ...(this.traced ? ["sink"] : [])];
    const cpu = Object.fromEntries(parts.map((part) => [part, (after[part] - before[part]) / result.count]));
    return { ...result, cpu, spans: after.spans - before.spans };
  }

  /** Measures one of the caller's commands. The sample's value is the count per second. */
  async rate(command, argument) {
    const result = await this.measure(() => this.caller.ask(command, argument));
    return { ...result, value: (result.count / result.ms) * 1000 };
  }

  async stop() {
    await this.caller.stop();
    await this.agent.stop();
  }

  async #meters() {
    const [caller, agent] = await this.both("cpu");
    const { user, system } = process.cpuUsage();
    return { caller, agent, server: cpuOf(this.server.pid), sink: user + system, spans: this.sink.spans };
  }
}

/** Everything that one group starts, and the turns that its contenders take. */
export class Rig {
  #started = [];
  #sink;

  /** `settings` has `rounds`, `quick`, `profile` and `say`. */
  constructor(settings) {
    Object.assign(this, settings);
  }

  /** A size or a time, cut to a tenth under `--quick`. */
  scaled(amount) {
    return this.quick ? amount / 10 : amount;
  }

  /** Has something with a `stop()` end with the rig. */
  own(thing) {
    this.#started.push(thing);
    return thing;
  }

  async server(options) {
    return this.own(await startNats({ token: false, ...options }));
  }

  async worker(file, role, options) {
    const worker = this.own(new Worker(file, role, options));
    await worker.ask("ready");
    return worker;
  }

  /** Starts the `agent` and then the `caller` of a file in contenders/. With `traced` they are given the sink. */
  async pair(file, server, options = {}) {
    this.#sink ??= startSink().then((sink) => this.own(sink));
    const sink = await this.#sink;
    const { traced } = options;
    const given = { ...options, url: server.url, sink: traced ? sink.url : undefined };
    const agent = await this.worker(file, "agent", given);
    const caller = await this.worker(file, "caller", given);
    const pair = new Pair({ caller, agent, server, traced, sink, ours: file.startsWith("lyceum") });
    await pair.both("flush");
    return pair;
  }

  /**
   * Gives each of `{ name, turn, warmUp, pair }` a warm-up and then a turn in every round, and sums up each.
   * Every round starts with another contender, so that none always inherits the same one's leftovers.
   */
  async takeTurns(unit, contenders) {
    const samples = contenders.map(() => []);
    for (const { turn, warmUp = turn } of contenders) await warmUp();
    for (let round = 0; round < this.rounds; round++) {
      this.say(`  round ${round + 1} of ${this.rounds}: ${unit}`);
      for (let step = 0; step < contenders.length; step++) {
        const index = (round + step) % contenders.length;
        samples[index].push(await contenders[index].turn());
      }
    }
    for (const contender of contenders) if (this.profile && contender.pair?.ours) await this.#profile(contender);
    return contenders.map(({ name }, index) => summarize(name, unit, samples[index]));
  }

  async close() {
    for (const thing of this.#started.splice(0).reverse()) await thing.stop();
  }

  /** A turn of its own, since the profiler would slow a measured one. */
  async #profile({ name, pair, turn }) {
    mkdirSync(this.profile, { recursive: true });
    await pair.both("startProfile");
    await turn();
    const stem = `${this.group} ${name}`.toLowerCase().replace(/[^a-z0-9]+/g, "-");
    for (const role of ["caller", "agent"]) {
      await pair[role].ask("saveProfile", join(this.profile, `${stem}.${role}.cpuprofile`));
    }
  }
}
