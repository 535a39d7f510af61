// Measures what many agents cost.
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "../harness/rig.js";
import { compare, single, summarize } from "../harness/statistics.js";

const CROWD = "lyceum-crowd.js";
/** A caller closes its channel to an agent 10 s after the last call. Its memory and goodbye belong to the calls. */
export const SETTLE_MS = 15_000;
/** The server's count is read this often, for this many times. The window is nine seconds of those readings. */
const IDLE = { every: 250, readings: 120, window: 36 };
export const GROWTH = { atMost: 1.3 };

export const counted = (count) => count.toLocaleString("en-US");
export const perOperation = (result) => ({ ...result, value: (result.ms * 1000) / result.count });

/** A server that tells how many messages it has carried. */
export async function monitoredServer(rig) {
  const address = `127.0.0.1:${await freePort()}`;
  const server = await rig.server({ config: `http: "${address}"` });
  async function messages() {
    const { in_msgs, out_msgs } = await (await fetch(`http://${address}/varz`)).json();
    return in_msgs + out_msgs;
  }
  return { ...server, messages };
}

/** A server and a pair of their own for `count` agents, each of which has been called. */
async function populate(rig, count) {
  const server = await monitoredServer(rig);
  const pair = await rig.pair(CROWD, server);
  await pair.agent.ask("launch", count);
  await pair.caller.ask("meet", count);
  return { count, server, pair };
}

/** A host's upkeep comes every few seconds, so any one window would catch more or less of it by chance. */
export async function idleTraffic(rig, name, server) {
  await sleep(SETTLE_MS);
  const counts = [];
  while (counts.length < IDLE.readings) counts.push(await sleep(rig.scaled(IDLE.every)).then(server.messages));
  const windows = counts.slice(IDLE.window).map((count, index) => count - counts[index]);
  return single(name, "messages", Math.max(...windows));
}

/** What 10,000 inline agents cost to launch, to hold and to leave idle. */
export async function agents(rig) {
  const count = rig.scaled(10_000);
  const server = await monitoredServer(rig);
  const pair = await rig.pair(CROWD, server);
  const bare = await rig.pair("jetstream.js", server);
  const sizes = [];
  let turns = 0;
  async function launch(count) {
    await pair.both("open", `turn-${turns++}`);
    const before = await pair.agent.ask("retained");
    const result = await pair.measure(() => pair.agent.ask("launch", count));
    await pair.caller.ask("meet", count);
    sizes.push({ value: ((await pair.agent.ask("retained")) - before) / count / 1000 });
    return { ...result, value: (count / result.ms) * 1000 };
  }
  const rates = await rig.takeTurns("per s", [
    { name: "Lyceum, launches", pair, turn: () => launch(count), warmUp: () => launch(count / 5) },
    { name: "KV creates", turn: () => bare.rate("creates", { count }) },
  ]);
  const size = summarize("Lyceum, memory per agent", "KB", sizes.slice(1, rig.rounds + 1));

  const lone = await populate(rig, 1);
  const idle = await Promise.all([
    idleTraffic(rig, `Idle traffic, ${counted(count)} agents`, server),
    idleTraffic(rig, "Idle traffic, one agent", lone.server),
  ]);
  const crowd = `${counted(count)} agents`;
  return {
    figures: [...rates, size, ...idle],
    rows: [
      compare(`${crowd}: launches/s against KV creates/s`, ...rates, { atLeast: 0.1 }),
      compare(`${crowd}: memory of each`, size, single("Allowed", "KB", 20), { atMost: 1 }),
      compare(`${crowd}: idle traffic against one agent`, ...idle, { atMost: 1 }),
    ],
  };
}

/** Whether a call or a narrow discovery takes longer among ten times the agents. */
export async function scaling(rig) {
  const crowds = [await populate(rig, rig.scaled(10_000)), await populate(rig, rig.scaled(1000))];
  for (const { pair } of crowds) await pair.agent.ask("launchRare");
  const timesOf = (what, command, ms) =>
    rig.takeTurns(
      "µs",
      crowds.map(({ count, pair }) => ({
        name: `${what} among ${counted(count)} agents`,
        pair,
        turn: async () => perOperation(await pair.rate(command, { ms: rig.scaled(ms) })),
      })),
    );
  const calls = await timesOf("Call", "calls", 1000);
  const discoveries = await timesOf("Discovery", "discover", 400);
  const sizes = `${counted(crowds[0].count)} against ${counted(crowds[1].count)} agents`;
  return {
    figures: [...calls, ...discoveries],
    rows: [
      compare(`Time per call, ${sizes}`, ...calls, GROWTH),
      compare(`Time per narrow discovery, ${sizes}`, ...discoveries, GROWTH),
    ],
  };
}

/** Whether a queued call takes longer among ten times as many: from the first being sent to the last answer. */
async function queueGrowth(rig, place, where) {
  const pair = await rig.pair(CROWD, await rig.server());
  const [many, few] = [rig.scaled(100_000), rig.scaled(10_000)];
  let turns = 0;
  async function turn(count) {
    await pair.both("open", `turn-${turns++}`);
    await pair.agent.ask("hold", place);
    const result = await pair.measure(async () => {
      const begin = performance.now();
      await pair.caller.ask("enqueue", count);
      await pair.agent.ask("release");
      await pair.caller.ask("answered");
      return { count, ms: performance.now() - begin };
    });
    return perOperation(result);
  }
  const figures = await rig.takeTurns(
    "µs",
    [many, few].map((count) => ({
      name: `One of ${counted(count)} calls ${where}`,
      pair,
      turn: () => turn(count),
      warmUp: () => turn(few),
    })),
  );
  const measure = `Time per call ${where}, ${counted(many)} against ${counted(few)}`;
  return { figures, rows: [compare(measure, ...figures, GROWTH)] };
}

/** Calls that wait for an agent that is offline. */
export const mailbox = (rig) => queueGrowth(rig, "mailbox", "in a mailbox");

/** Calls that wait for an agent that is busy. */
export const queue = (rig) => queueGrowth(rig, "agent", "behind maxConcurrency");
