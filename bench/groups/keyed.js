// Measures agents by key and scheduled calls.
import { setTimeout as sleep } from "node:timers/promises";
import { compare, single, summarize } from "../harness/statistics.js";
import { counted, GROWTH, idleTraffic, monitoredServer, perOperation, SETTLE_MS } from "./agents.js";

const KEYED = "lyceum-keyed.js";
const TURN_MS = 1500;
const WARM_UP_MS = 5000;
const DAY = 86_400_000;
/** How many of the pending schedules fall due in each second of a turn, and for how many seconds. */
const FIRINGS = { perSecond: 500, seconds: 6 };

/** A call to a key that is active, and a first call to a new key that writes state. */
export async function keyed(rig) {
  const server = await rig.server();
  const pair = await rig.pair(KEYED, server);
  const bare = await rig.pair("jetstream.js", server);
  await pair.agent.ask("serve", { type: "Adder" });
  const calling = (name, command) => {
    const turn = (ms = TURN_MS) => pair.rate(command, { ms: rig.scaled(ms) });
    return { name, pair, turn, warmUp: () => turn(WARM_UP_MS) };
  };
  const active = await rig.takeTurns("per s", [
    calling("Calls to an active key", "keyed"),
    calling("Calls to a launched agent", "launched"),
  ]);
  const count = rig.scaled(10_000);
  async function firstCalls() {
    await pair.agent.ask("serve", { type: "Tally" });
    return pair.rate("firstCalls", { count });
  }
  const first = await rig.takeTurns("per s", [
    { name: "First calls to new keys", pair, turn: firstCalls },
    { name: "KV creates", turn: () => bare.rate("creates", { count }) },
  ]);
  return {
    figures: [...active, ...first],
    rows: [
      compare("Calls/s to an active key against a launched agent", ...active, { atLeast: 0.9 }),
      compare("First calls/s to new keys with state against KV creates/s", ...first, { atLeast: 0.08 }),
    ],
  };
}

/** Whether a host grows or slows down on its way through a million keys, of which it keeps 10,000 active. */
export async function million(rig) {
  const [maxAgents, few, many] = [10_000, 100_000, 1_000_000].map((count) => rig.scaled(rig.scaled(count)));
  /** A host with a server of its own. It reaches this many keys in its last turn. */
  async function populate(count) {
    const pair = await rig.pair(KEYED, await rig.server());
    await pair.agent.ask("serve", { type: "Tally", maxAgents, idle: DAY });
    for (let made = 0; made < count - (rig.rounds + 1) * maxAgents; made += maxAgents) {
      if (made % few === 0) rig.say(`  at ${counted(made)} of ${counted(count)} keys`);
      await pair.caller.ask("firstCalls", { count: maxAgents });
    }
    const turn = async () => perOperation(await pair.rate("firstCalls", { count: maxAgents }));
    const memory = async () =>
      single(`Host memory at ${counted(count)} keys`, "MB", (await pair.agent.ask("retained")) / 1e6);
    return { name: `First call at ${counted(count)} keys`, pair, turn, memory };
  }
  const hosts = [await populate(many), await populate(few)];
  const times = await rig.takeTurns("µs", hosts);
  await sleep(SETTLE_MS);
  const memories = await Promise.all(hosts.map(({ memory }) => memory()));
  const sizes = `${counted(many)} against ${counted(few)} keys`;
  return {
    figures: [...times, ...memories],
    rows: [
      compare(`Time per first call, ${sizes}`, ...times, GROWTH),
      compare(`Host memory, ${sizes}`, ...memories, { atMost: 1.1 }),
    ],
  };
}

/** What 100,000 pending schedules cost while none is due, and how late further ones fire among them. */
export async function schedules(rig) {
  const count = rig.scaled(100_000);
  async function populate(count) {
    const server = await monitoredServer(rig);
    const pair = await rig.pair(KEYED, server);
    await pair.agent.ask("launchAlarms");
    const made = await pair.rate("schedule", { count, from: Date.now() + DAY, to: Date.now() + 2 * DAY });
    return { server, pair, made };
  }
  const [many, one] = [await populate(count), await populate(1)];
  const pending = `${counted(count)} pending schedules`;
  const idle = await Promise.all([
    idleTraffic(rig, `Idle traffic, ${pending}`, many.server),
    idleTraffic(rig, "Idle traffic, one schedule", one.server),
  ]);
  async function turn() {
    const ms = rig.scaled(FIRINGS.seconds * 1000);
    const due = (FIRINGS.perSecond * ms) / 1000;
    // All are stored before the first is due.
    const from = Date.now() + 1000 + (2000 * due) / many.made.value;
    await many.pair.caller.ask("schedule", { count: due, from, to: from + ms });
    return { value: await many.pair.agent.ask("lateness", due) };
  }
  const name = `Lateness of 99% at ${FIRINGS.perSecond} firings/s`;
  const [lateness] = await rig.takeTurns("ms", [{ name, turn }]);
  return {
    figures: [summarize("Schedules made", "per s", [many.made]), ...idle, lateness],
    rows: [
      compare(`${pending}: idle traffic against one`, ...idle, { atMost: 1 }),
      compare(`${pending}: lateness of 99%`, lateness, single("Allowed", "ms", 1000), { atMost: 1 }),
    ],
  };
}
