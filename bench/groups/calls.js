// Measures small calls.
import { setTimeout as sleep } from "node:timers/promises";
import { installPackages } from "../harness/installation.js";
import { compare } from "../harness/statistics.js";

const MOLECULER = "../peers/moleculer/roles.js";
const TURN_MS = 1500;
const SAMPLED = { OTEL_TRACES_SAMPLER: "parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG: "0.01" };
/** On two cores the optimizing compiler needs several seconds, and rates double until it is done. */
const WARM_UP_MS = 5000;
const LATE_SPANS_MS = 20_000;

/** Fails unless the sink got every span, or under sampling a number within five standard deviations. */
async function checkSpans(name, sink, sample, { spans, share = 1 }) {
  const expected = sample.count * spans * share;
  const allowed = 5 * spans * Math.sqrt(sample.count * share * (1 - share));
  const before = sink.spans - sample.spans;
  const begin = performance.now();
  while (sink.spans - before < expected - allowed && performance.now() - begin < LATE_SPANS_MS) await sleep(1);
  const got = sink.spans - before;
  if (Math.abs(got - expected) > allowed) {
    throw new Error(`${name} made ${sample.count} calls, so the sink should have ${expected} spans, but has ${got}.`);
  }
  return performance.now() - begin;
}

/** A contender for calls per second. `tracing` says how many `spans` a call makes, and which `share` is sampled. */
export async function caller(rig, name, file, server, { tracing, ms = TURN_MS, ...options } = {}) {
  const pair = await rig.pair(file, server, { ...options, traced: Boolean(tracing) });
  async function turn(time = ms) {
    const sample = await pair.rate("calls", { ms: rig.scaled(time) });
    const late = tracing ? await checkSpans(name, pair.sink, sample, tracing) : 0;
    return { ...sample, value: (sample.count / (sample.ms + late)) * 1000 };
  }
  return { name, pair, turn, warmUp: () => turn(WARM_UP_MS) };
}

/** Calls per second with 64 in flight, without and with tracing. */
export async function calls(rig) {
  installPackages("moleculer");
  const server = await rig.server();
  const [floor, plain, moleculer, traced, byHand, moleculerTraced, sampled] = await rig.takeTurns("calls/s", [
    await caller(rig, "NATS floor", "floor.js", server),
    await caller(rig, "Lyceum", "lyceum.js", server, { namespace: "plain" }),
    await caller(rig, "Moleculer", MOLECULER, server),
    await caller(rig, "Lyceum, traced", "lyceum.js", server, { namespace: "traced", tracing: { spans: 2 } }),
    await caller(rig, "By hand, traced", "by-hand.js", server, { tracing: { spans: 2 } }),
    await caller(rig, "Moleculer, traced", MOLECULER, server, { tracing: { spans: 1 } }),
    await caller(rig, "Lyceum, 1% sampled", "lyceum.js", server, {
      namespace: "sampled",
      env: SAMPLED,
      tracing: { spans: 2, share: 0.01 },
    }),
  ]);
  return {
    figures: [floor, plain, moleculer, sampled, traced, moleculerTraced, byHand],
    rows: [
      compare("Calls/s, untraced, against Moleculer", plain, moleculer, { atLeast: 1.25 }),
      compare("Calls/s, untraced, against the NATS floor", plain, floor, { atLeast: 0.9 }),
      compare("Calls/s, traced, against two spans by hand", traced, byHand, { atLeast: 1.7 }),
      compare("Calls/s, traced, against Moleculer traced", traced, moleculerTraced, { atLeast: 1.25 }),
      compare("Calls/s, 1% sampled, against untraced", sampled, plain, { atLeast: 0.65 }),
    ],
  };
}

/** The median time of a call when only one is in flight. */
export async function latency(rig) {
  const server = await rig.server();
  async function contender(name, file) {
    const pair = await rig.pair(file, server);
    async function turn() {
      const sample = await pair.rate("latency", { ms: rig.scaled(1000) });
      return { ...sample, value: sample.p50 };
    }
    // One call at a time is too few to get the code optimized.
    const warmUp = () => pair.rate("calls", { ms: rig.scaled(1000) }).then(turn);
    return { name, pair, turn, warmUp };
  }
  const figures = await rig.takeTurns("µs", [
    await contender("Lyceum, p50", "lyceum.js"),
    await contender("NATS floor, p50", "floor.js"),
  ]);
  return { figures, rows: [compare("p50, one call at a time, against the floor", ...figures, { atMost: 1.2 })] };
}

/** The items of one stream against calls to the same agent. */
export async function stream(rig) {
  const calling = await caller(rig, "Lyceum, calls", "lyceum.js", await rig.server(), { ms: 1000 });
  const { pair } = calling;
  const turn = () => pair.rate("stream", { count: rig.scaled(300_000) });
  const figures = await rig.takeTurns("per s", [{ name: "Lyceum, stream items", pair, turn }, calling]);
  return { figures, rows: [compare("Stream items/s against calls/s", ...figures, { atLeast: 5 })] };
}

/** Durable calls that change state against bare JetStream publishes, both with 64 in flight. */
export async function durable(rig) {
  const server = await rig.server();
  const ours = await rig.pair("lyceum.js", server);
  const bare = await rig.pair("jetstream.js", server);
  const contender = (name, pair, command) => {
    const turn = (ms = TURN_MS) => pair.rate(command, { ms: rig.scaled(ms) });
    return { name, pair, turn, warmUp: () => turn(WARM_UP_MS) };
  };
  const figures = await rig.takeTurns("per s", [
    contender("Lyceum, durable calls", ours, "durable"),
    contender("JetStream publishes", bare, "publishes"),
  ]);
  return { figures, rows: [compare("Durable calls/s against JetStream publishes/s", ...figures, { atLeast: 0.2 })] };
}
