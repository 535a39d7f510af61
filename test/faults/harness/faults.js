// The faults that a scenario can inject.
import { setTimeout as sleep } from "node:timers/promises";
import { weighted } from "../fixtures/random.js";
import { LONG_FAULTS } from "./long-faults.js";
import { leaderOf } from "./servers.js";

/** Has a host try to launch the ledger, at times with so few slots that calls queue. */
export const launch = (host, random) => host.ask("launch", random.pick([0, 0, 0, 32]));

async function pause({ child }, ms) {
  child.kill("SIGSTOP");
  await sleep(ms);
  child.kill("SIGCONT");
}

/** Loses what is on its way in both directions, and keeps the process off the server for a while. */
async function cut(slot, random, meanwhile = () => sleep(random.pick([0, 0, 300, 800]))) {
  slot.network("stall");
  await sleep(random.between(0, 100));
  slot.network("block");
  await meanwhile();
  slot.network("unblock");
}

/** The node stays down until calls work again without it. */
async function loseNode(server, { afterRecovery }) {
  await server.kill();
  afterRecovery(() => server.start());
}

const loseLeader = (group) => async (targets) => loseNode(await leaderOf(targets.servers, group), targets);

/**
 * Each fault resolves once it is over, and names the parts that it needs to itself. Its targets are the `owner` of the
 * ledger, the `standby` host, and one `caller`.
 */
export const FAULTS = {
  ...LONG_FAULTS,
  "kill agent": {
    parts: ["owner", "standby"],
    async inject({ owner, standby, random, afterRecovery }) {
      await owner.kill();
      await sleep(random.pick([0, 0, 300, 1000]));
      await launch(standby, random);
      afterRecovery(() => owner.start());
    },
  },
  "stop agent": {
    parts: ["owner", "standby"],
    async inject({ owner, standby, random }) {
      await owner.ask("stop");
      await sleep(random.between(0, 300));
      await launch(random.pick([owner, standby]), random);
    },
  },
  "replace agent": {
    parts: ["owner", "standby"],
    inject: ({ owner, standby, random }) => cut(owner, random, () => sleep(50).then(() => launch(standby, random))),
  },
  "launch rival": { parts: ["standby"], inject: ({ standby, random }) => launch(standby, random) },
  "pause agent": { parts: ["owner"], inject: ({ owner, random }) => pause(owner, random.pick([200, 600, 1500, 3500])) },
  "cut agent": { parts: ["owner"], inject: ({ owner, random }) => cut(owner, random) },
  "kill caller": {
    parts: ["caller"],
    async inject({ caller, afterRecovery }) {
      await caller.kill();
      afterRecovery(() => caller.start());
    },
  },
  "pause caller": { parts: ["caller"], inject: ({ caller, random }) => pause(caller, random.between(100, 1500)) },
  "cut caller": { parts: ["caller"], inject: ({ caller, random }) => cut(caller, random) },
  "stop collector": {
    parts: ["collector"],
    async inject({ collector, afterRecovery }) {
      await collector.kill();
      afterRecovery(() => collector.start());
    },
  },
  "restart server": {
    parts: ["server"],
    async inject({ servers: [server], random }) {
      await server.kill();
      await sleep(random.between(0, 500));
      await server.start();
    },
  },
  "lose any node": { parts: ["server"], inject: (targets) => loseNode(targets.random.pick(targets.servers), targets) },
  "lose meta leader": { parts: ["server"], inject: loseLeader("meta") },
  "lose mail leader": { parts: ["server"], inject: loseLeader("mail") },
  "lose registry leader": { parts: ["server"], inject: loseLeader("registry") },
};

const ANYWHERE = {
  "kill agent": 6,
  "stop agent": 4,
  "replace agent": 5,
  "launch rival": 3,
  "pause agent": 4,
  "cut agent": 6,
  "kill caller": 3,
  "pause caller": 5,
  "cut caller": 8,
  "stop collector": 2,
};
const ALONE = { "restart server": 8 };
/** An election takes 4 to 9 s, so these are few. */
const CLUSTERED = { "lose any node": 1, "lose meta leader": 1, "lose mail leader": 1, "lose registry leader": 1 };
const LONG = { "black-hole agent": 1, "block agent": 1, "add mirrors": 1, "fill store": 1 };

/** How often each fault is in a deck. The long ones are in every other. `only` picks some, for looking into one. */
function weightsFor({ nodes, lastRelease, forgetful, only }, deckNumber) {
  const isShort = lastRelease || forgetful || (deckNumber % 2 === 1 && !only);
  const long = isShort ? {} : { ...LONG, ...(nodes > 1 && { partition: 1 }) };
  const weights = { ...ANYWHERE, ...(nodes > 1 ? CLUSTERED : ALONE), ...long };
  if (!only) return weights;
  const chosen = Object.keys(weights).filter((name) => only.includes(name));
  if (chosen.length === 0) throw new Error(`FAULTS_ONLY names none of: ${Object.keys(weights).join(", ")}.`);
  return Object.fromEntries(chosen.map((name) => [name, 1]));
}

/** How many faults the first deck has. */
export const deckSize = (settings) => weighted(weightsFor(settings, 0)).length;

/** Rounds of up to three faults that overlap. They are dealt from a deck, so every kind comes up, whatever the seed. */
export function* rounds(random, settings) {
  for (let number = 0; ; number++) {
    const deck = random.shuffle(weighted(weightsFor(settings, number)));
    while (deck.length > 0) {
      const round = [];
      for (let left = random.between(1, 3); left > 0; left--) {
        const used = round.flatMap((name) => FAULTS[name].parts);
        const next = deck.findIndex((name) => !FAULTS[name].parts.some((part) => used.includes(part)));
        if (next >= 0) round.push(...deck.splice(next, 1));
      }
      yield round;
    }
  }
}
