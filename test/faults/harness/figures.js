// Sums up a run for its printed report.
import { wasAccepted } from "./checker.js";
import { factsOf } from "./facts.js";

function tally(names) {
  const counts = new Map();
  for (const name of names.sort()) counts.set(name, (counts.get(name) ?? 0) + 1);
  return [...counts].map(([name, count]) => `${name} ${count}`).join(", ") || "none";
}

const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;

/** How many calls and faults a history has, and a few lines about them. */
export function figuresOf(history) {
  const { all, setting = {}, runs, rounds, journal, calls: byId } = factsOf(history);
  const calls = [...byId.values()];
  const count = (holds) => calls.filter(holds).length;
  const faults = all("fault").map(({ name }) => name);
  const recoveries = rounds.map(({ healed, to }) => to - healed).sort((a, b) => a - b);
  const ends = [...runs.values()].flatMap(({ end, startedAt }) => (startedAt && end ? [end.reason] : []));
  const lines = [
    `nats-server ${setting.version} × ${setting.nodes}, seed ${setting.seed}, ${seconds(history.at(-1).at - history[0].at)}`,
    `${calls.length} calls: ${tally(calls.map(({ kind }) => kind))}`,
    `${faults.length} faults in ${rounds.length} rounds: ${tally(faults)}`,
    `${ends.length} runs of the agent: ${tally(ends)}`,
    `failed calls: ${tally(calls.flatMap(({ settled }) => settled?.error ?? []))}`,
    `entries in the state: ${journal.length}`,
    `through the mailbox: ${count(({ custody }) => custody.some(({ event }) => event === "mailed"))}`,
    `durable calls repeated after a crash: ${count(({ durable, starts }) => durable && starts.length > 1)}`,
    `plain messages that died with their holder: ${count((call) => wasAccepted(call) && call.starts.length === 0)}`,
    `until all calls had settled: median ${seconds(recoveries[recoveries.length >> 1])}, most ${seconds(recoveries.at(-1))}`,
  ];
  return { calls: calls.length, faults: faults.length, text: lines.join("\n  ") };
}
