// One run of the suite: starts a deployment, injects rounds of faults while calls flow, and closes it.
import { setTimeout as sleep } from "node:timers/promises";
import { isRunning } from "../../support/processes.js";
import { readHistory } from "../fixtures/history.js";
import { randomFrom } from "../fixtures/random.js";
import { Deployment } from "./deployment.js";
import { FAULTS, launch, rounds } from "./faults.js";
import { until } from "./lifetime.js";

const LIMITS = { reconnectGrace: 3000, hostLease: 7000 };
/** The room on each server: enough for the calls and the mirrors, and little enough to be filled in seconds. */
const storageFor = (calls) => 80 * 2 ** 20 + 100 * calls;
/** How long callers go on at full speed once a round has begun, at most, and once its faults are over. */
const ROUND = 30_000;
const AFTERMATH = 300;

const alive = (slots) => slots.filter(({ child }) => child.connected);

/** Drives the ledger through at least this many `calls` and `faults`, and gives the history. */
export async function runScenario({ nodes = 1, calls, faults, ...settings }) {
  const { seed, folder } = settings;
  const replicas = nodes > 1 ? nodes : undefined;
  // The last release has no keyed agents.
  const tills = !settings.lastRelease && !settings.forgetful;
  const deployment = new Deployment({
    ...settings,
    tills,
    nodes,
    replicas,
    storage: storageFor(calls),
    limits: LIMITS,
  });
  try {
    await deployment.open();
    const { version } = await deployment.servers[0].ask("varz");
    deployment.record("began", { seed, nodes, version, ...LIMITS });
    await injectFaults(deployment, { calls, faults });
    await finish(deployment);
  } catch (error) {
    // The history up to here tells more than this error does.
    deployment.record("aborted", { message: error.message });
  } finally {
    await deployment.clear();
  }
  // In a long run the system gives the ids of ended processes to others, so an id alone does not tell.
  const children = [...deployment.children, ...deployment.servers.map(({ child }) => child)];
  const running = children.filter((child) => child && child.exitCode === null && child.signalCode === null);
  deployment.record("ended", { running: running.map(({ pid }) => pid).filter(isRunning) });
  return readHistory(folder);
}

async function injectFaults(deployment, least) {
  const { seed } = deployment.settings;
  const sent = new Map();
  const calls = async () => {
    await Promise.all(deployment.callers.map(async (caller) => sent.set(caller.name, await caller.ask("rush", ROUND))));
    return [...sent.values()].reduce((sum, count) => sum + count, 0);
  };
  let faults = 0;
  await recover(deployment, randomFrom(seed));
  for (const names of rounds(randomFrom(seed), deployment.settings)) {
    if (faults >= least.faults) break;
    faults += names.length;
    // The calls are spread evenly between the faults, however fast the machine is.
    const due = least.calls * Math.min(faults / least.faults, 1);
    await until(`${Math.ceil(due)} calls`, async () => (await calls()) >= due);
    await playRound(deployment, names, `${seed}/${faults}`);
  }
}

async function playRound(deployment, names, seed) {
  const { hosts, callers, servers, collector, operator, record } = deployment;
  const random = randomFrom(seed);
  const [owner, standby] = (await hosts[0].ask("hosts")) ? hosts : hosts.toReversed();
  const repairs = [];
  const afterRecovery = (repair) => repairs.push(repair);
  const caller = random.pick(callers);
  const targets = { owner, standby, caller, callers, servers, collector, operator, record, afterRecovery };
  await sleep(random.between(50, 250));
  record("round", { faults: names });
  await Promise.all(
    names.map(async (name) => {
      const own = randomFrom(`${seed}/${name}`);
      await sleep(own.between(0, 200));
      record("fault", { name });
      await FAULTS[name].inject({ ...targets, random: own });
    }),
  );
  record("healed");
  await Promise.all(alive(callers).map((caller) => caller.ask("rush", AFTERMATH)));
  await recover(deployment, random);
  record("recovered");
  await Promise.all(repairs.map((repair) => repair()));
}

/** Waits until every call so far has settled, new ones work, and one host has the ledger. It is the supervisor too. */
async function recover({ hosts, callers }, random) {
  let caughtUp = false;
  const supervise = async () => {
    const hosting = (await Promise.all(alive(hosts).map((host) => host.ask("hosts")))).filter(Boolean);
    if (hosting.length === 0) await launch(alive(hosts)[0], random);
    return caughtUp && hosting.length === 1;
  };
  const catchUp = async (caller) => {
    const works = await caller.ask("catchUp");
    if (works === undefined) throw new Error(`${caller.name} has crashed.`);
    return works;
  };
  const catchingUp = alive(callers).map((caller) => until(`${caller.name}'s calls to work`, () => catchUp(caller)));
  await Promise.all([Promise.all(catchingUp).finally(() => (caughtUp = true)), until("one owner", supervise)]);
}

async function finish(deployment) {
  const { hosts, callers, servers, collector, record } = deployment;
  await until("traces to reach the collector", () => collector.ask("traces"));
  await Promise.all(callers.map((caller) => caller.ask("finish")));
  // A new run has only what was stored.
  for (const host of hosts) await host.ask("stop");
  await until("the last run to start", () => hosts[0].ask("launch"));
  await callers[0].ask("read");
  for (const slot of [...callers, ...hosts, collector]) await slot.close();

  const query = { subjects_filter: "lyceum.default.mail.box.>" };
  const inspect = async () => {
    const answer = await deployment.operator.ask("STREAM.INFO.LYCEUM_default_MAIL", query);
    return answer?.state && answer;
  };
  const { state, config } = await until("the mail stream", inspect);
  if (config.num_replicas !== servers.length) throw new Error(`The mail has ${config.num_replicas} replicas.`);
  record("mailbox", { messages: Object.values(state.subjects ?? {}).reduce((sum, count) => sum + count, 0) });
}
