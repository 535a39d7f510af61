// Indexes a history for the checker.

const DURABLE = new Set(["durable", "durableOneWay", "named"]);

/** Sorts a history into what it says of each call, each run of the agent and each round of faults. */
export function factsOf(history) {
  const events = new Map();
  for (const event of history) {
    if (!events.has(event.event)) events.set(event.event, []);
    events.get(event.event).push(event);
  }
  const all = (name) => events.get(name) ?? [];
  const killed = new Map(all("killed").map(({ process, at }) => [process, at]));

  const calls = new Map();
  for (const { call: id, by: caller, kind, number, at } of all("sent")) {
    calls.set(id, { id, caller, kind, number, at, durable: DURABLE.has(kind), starts: [], works: 0, custody: [] });
  }
  for (const event of history) {
    const call = calls.get(event.call);
    if (!call || event.event === "sent") continue;
    if (event.event === "settled") call.settled = event;
    else if (event.event === "ran") call.starts.push(event);
    else if (event.event === "worked") call.works++;
    else call.custody.push(event);
  }

  const runs = new Map(all("launching").map(({ run, by }) => [run, { host: by, starts: [] }]));
  for (const start of all("ran")) runs.get(start.run).starts.push(start);
  for (const { run, at } of all("started")) runs.get(run).startedAt = at;
  for (const { run, at, reason } of all("stopped")) runs.get(run).end = { at, reason };
  for (const { run, at } of all("refused")) runs.get(run).end = { at, reason: "refused" };
  for (const run of runs.values()) {
    if (killed.has(run.host)) run.end ??= { at: killed.get(run.host), reason: "killed" };
  }

  const rounds = all("round").map(({ at, faults }, index) => ({
    faults,
    from: at,
    healed: all("healed")[index]?.at,
    to: all("recovered")[index]?.at ?? Number.POSITIVE_INFINITY,
  }));

  const entries = new Map(all("ran").flatMap((start) => (start.entry ? [[start.entry, start]] : [])));
  const [final] = all("final");
  /** The entries that the final state holds, oldest first. */
  const journal = [];
  for (let entry = entries.get(final?.head); entry; entry = entries.get(entry.parent)) journal.push(entry);
  journal.reverse();
  for (const entry of journal) entry.committed = true;

  const duration = history.at(-1).at - history[0].at;
  return { all, duration, setting: all("began")[0], killed, calls, runs, rounds, entries, final, journal };
}
