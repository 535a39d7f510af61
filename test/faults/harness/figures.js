// Sums up a run for its printed report.
import { wasAccepted } from "./checker.js";

function tally(names) {
  const counts = new Map();
  for (const name of names.sort()) counts.set(name, (counts.get(name) ?? 0) + 1);
  return [...counts].map(([name, count]) => `${name} ${count}`).join(", ") || "none";
}

const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;

/** How many calls and faults a history has, and a few lines about them. */
export function figuresOf({ all, duration, setting = {}, runs, rounds, journal, calls: byId }) {
  const calls = [...byId.values()];
  const count = (holds) => calls.filter(holds).length;
  const faults = all("fault").map(({ name }) => name);
  const recoveries = rounds.map(({ healed, to }) => to - healed).sort((a, b) => a - b);
  const ends = [...runs.values()].flatMap(({ end, startedAt }) => (startedAt && end ? [end.reason] : []));
  const releases = new Map(all("process").map(({ process, release }) => [process, release]));
  const crossings = calls.flatMap(({ caller, durable, starts: [start] }) =>
    start ? `${releases.get(caller)} to ${releases.get(start.by)} ${durable ? "durable" : "plain"}` : [],
  );
  const listed = (event, wordsOf) => all(event).map(wordsOf).join(", ") || "none";
  const lines = [
    `nats-server ${setting.version} × ${setting.nodes}, seed ${setting.seed}, ${seconds(duration)}`,
    `${calls.length} calls: ${tally(calls.map(({ kind }) => kind))}`,
    `${faults.length} faults in ${rounds.length} rounds: ${tally(faults)}`,
    `${ends.length} runs of the agent: ${tally(ends)}`,
    `failed calls: ${tally(calls.flatMap(({ settled }) => settled?.error ?? []))}`,
    `entries in the state: ${journal.length}`,
    `through the mailbox: ${count(({ custody }) => custody.some(({ event }) => event === "mailed"))}`,
    `durable calls repeated after a crash: ${count(({ durable, starts }) => durable && starts.length > 1)}`,
    `plain messages that died with their holder: ${count((call) => wasAccepted(call) && call.starts.length === 0)}`,
    `until all calls had settled: median ${seconds(recoveries[recoveries.length >> 1])}, most ${seconds(recoveries.at(-1))}`,
    `a vanished host's id was taken after: ${listed("tookOver", ({ after }) => seconds(after))}`,
    `long blocks: ${tally(all("unblocked").map(({ dropped }) => (dropped ? "connection dropped" : "connection kept")))}`,
    `mail that filled the store: ${listed("filled", ({ bytes }) => `${Math.round(bytes / 2 ** 20)} MiB`)}`,
    `calls that ran, by the releases of caller and agent: ${tally(crossings)}`,
  ];
  return { calls: calls.length, faults: faults.length, crossings, text: lines.join("\n  ") };
}
