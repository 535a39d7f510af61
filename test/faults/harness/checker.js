// Checks a history against the guarantees that docs/internals/fault-suite.md states.

const succeeded = ({ settled }) => settled !== undefined && settled.error === undefined;
const commits = ({ starts }) => starts.filter(({ committed }) => committed);

/** Each property yields a line for every place where the history breaks it. */
const PROPERTIES = {
  *"every call settled"({ all, calls, killed }) {
    for (const { message } of all("aborted")) yield message;
    for (const call of calls.values()) if (!call.settled && !killed.has(call.caller)) yield `${call.id} is still open`;
  },

  *"a call failed only for a cause"(facts) {
    for (const call of facts.calls.values()) {
      const { error, message } = call.settled ?? {};
      if (error && !hadCause(call, facts)) yield `${call.id} (${call.kind}) failed with ${error}: ${message}`;
    }
    for (const { run, code, message } of facts.all("refused")) if (code !== "ID_TAKEN") yield `${run}: ${message}`;
    for (const { run, reason, message } of facts.all("stopped")) if (reason === "error") yield `${run}: ${message}`;
  },

  *"no plain call ran twice"({ calls }) {
    for (const { id, durable, starts, works } of calls.values()) {
      if (works > 1) yield `the function of task ${id} ran ${works} times`;
      if (!durable && starts.length > 1) yield `${id} ran in ${starts.map(({ run }) => run).join(" and ")}`;
    }
  },

  *"a durable call changed the state exactly once"({ calls, final }) {
    for (const call of calls.values()) {
      if (!call.durable || !final) continue;
      const { length } = commits(call);
      if (length > 1 || (length === 0 && wasAccepted(call))) yield `${call.id} changed it ${length} times`;
      const { entry, repeat = entry } = call.settled ?? {};
      if (repeat !== entry) yield `${call.id} was answered with ${entry}, and its repeat with ${repeat}`;
    }
  },

  *"no accepted mail was lost"({ all, calls, runs, final }) {
    for (const call of calls.values()) {
      if (!final || call.durable || call.starts.length > 0 || !wasAccepted(call)) continue;
      if (!diedWithHolder(call, runs, calls)) yield `${call.id} (${call.kind}) never ran`;
    }
    for (const { messages } of all("mailbox")) if (messages > 0) yield `${messages} messages are still in the mailbox`;
  },

  *"order per caller held"({ all, calls, journal }) {
    yield* disorder(all("ran"), calls, ({ run }) => run);
    yield* disorder(journal, calls, () => "the state");
  },

  *"streams and tasks gave every item in order"({ calls }) {
    for (const { id, settled } of calls.values()) {
      const { seen, length = seen?.length } = settled ?? {};
      if (seen && (seen.length !== length || seen.some((item, index) => item !== index))) yield `${id} gave ${seen}`;
    }
  },

  *"no two owners committed"({ all, calls, runs, entries, journal, final }) {
    if (!final) return yield "the final state was never read";
    if (final.entries !== journal.length) yield `the state counts ${final.entries} entries of ${journal.length}`;
    // Of two owners that both commit, one's entries are missing from the state, or lie among the other's.
    for (const { id, settled } of calls.values()) {
      const entry = entries.get(settled?.entry);
      if (settled?.entry && !(entry?.committed && entry.call === id)) yield `${id}'s ${settled.entry} is not stored`;
    }
    for (const { run, head } of all("started")) {
      if (head && !entries.get(head)?.committed) yield `${run} began with ${head}, which was overwritten`;
    }
    for (const [index, { run, entry }] of journal.entries()) {
      const earlier = journal[index - 1]?.run ?? run;
      if (runs.get(earlier).startedAt > runs.get(run).startedAt) yield `${entry} was stored after ${earlier} took over`;
    }
  },

  *"a connected owner kept its id"({ runs, rounds }) {
    for (const [run, { end }] of runs) {
      if (end?.reason !== "replaced") continue;
      const { faults = [] } = rounds.find(({ from, to }) => from <= end.at && end.at <= to) ?? {};
      if (!faults.some((name) => /^(cut agent|replace agent|black-hole|partition|restart|lose)/.test(name)))
        yield `${run} was replaced`;
    }
  },

  *"a vanished host lost its id in time"({ all, setting }) {
    // The lease may have been renewed just before, and an election may hold up the launch.
    for (const { after } of all("tookOver")) if (after > setting.hostLease + 30_000) yield `it took ${after} ms`;
  },

  *"a full store refused mail, and nothing that it refused ran"({ all, calls }) {
    for (const { code, message } of all("filled"))
      if (code !== "OVERLOADED") yield `mail failed with ${code}: ${message}`;
    for (const { id, settled, starts, works } of calls.values()) {
      // A task's call starts before its record is stored, and its function only afterwards.
      if (settled?.error === "OVERLOADED" && (works > 0 || starts.some(({ entry }) => entry))) yield `${id} ran`;
    }
  },

  *"keyed calls, schedules and durable tasks took effect exactly once"({ all, killed, rounds }) {
    const settled = new Map(all("keyedSettled").map((event) => [event.token, event]));
    const counts = new Map();
    for (const token of all("keyedFinal")[0]?.tokens ?? []) counts.set(token, (counts.get(token) ?? 0) + 1);
    for (const { token, kind, by, at } of all("keyedSent")) {
      const { error, message, at: settledAt } = settled.get(token) ?? {};
      const count = counts.get(token) ?? 0;
      const wasFull = rounds.some(
        ({ from, to, faults }) => faults.includes("fill store") && to >= at && from <= settledAt,
      );
      if (count > 1) yield `${token} (${kind}) took effect ${count} times`;
      else if (settledAt === undefined && !killed.has(by)) yield `${token} (${kind}) is still open`;
      else if (error && !(error === "OVERLOADED" && wasFull))
        yield `${token} (${kind}) failed with ${error}: ${message}`;
      else if (settledAt !== undefined && !error && count === 0) yield `${token} (${kind}) was lost`;
    }
  },

  *"a durable task had one unbroken history"({ all }) {
    const whole = ["submitted", "working", "before", "Add it?", "yes", "after", "yes"].join();
    for (const { token, seen } of all("keyedSettled")) if (seen && seen.join() !== whole) yield `${token} gave ${seen}`;
  },

  *"nothing was left behind"({ all, killed }) {
    for (const { by, subscriptions, timers } of all("closed")) {
      for (const subject of subscriptions) yield `${by} left a subscription to ${subject}`;
      for (const origin of timers) yield `${by} left a timer ${origin}`;
    }
    for (const { process, code, signal } of all("exited")) {
      if (code !== 0 && !killed.has(process)) yield `${process} ended with ${signal ?? code}`;
    }
    for (const { running } of all("ended")) for (const pid of running) yield `process ${pid} still runs`;
  },
};

/** The properties that the facts of a history break, each with its count and its first few cases. */
export function check(facts) {
  const broken = {};
  for (const [name, property] of Object.entries(PROPERTIES)) {
    const cases = [...property(facts)];
    if (cases.length > 0) broken[name] = { count: cases.length, first: cases.slice(0, 5) };
  }
  return broken;
}

/** Whether its sender was told that it succeeded, or a mailbox is known to have stored it. */
export function wasAccepted(call) {
  return succeeded(call) || call.custody.some(({ event }) => event === "mailed");
}

/**
 * A plain message is only in an agent's memory from its arrival, or from the deletion from the mailbox, to its start. It
 * may be lost if that very run was killed or replaced then, before it had started anything that was sent later.
 */
function diedWithHolder(call, runs, calls) {
  const { custody } = call;
  const undoes = (hold, later) =>
    hold.event === "held"
      ? later.event === "mailed" && later.by === hold.by
      : later.event === "missed" && later.run === hold.run;
  const holds = custody.filter(
    (hold, index) => /held|taking/.test(hold.event) && !custody.slice(index).some((later) => undoes(hold, later)),
  );
  const overtakes = (start) =>
    calls.get(start.call).caller === call.caller && calls.get(start.call).number > call.number;
  const died = ({ run, at }) =>
    /killed|replaced/.test(runs.get(run).end?.reason) &&
    !runs.get(run).starts.some((start) => start.at > at && overtakes(start));
  return holds.length > 0 && died(holds.at(-1));
}

/**
 * A full store may refuse a call that needs storing. Apart from that a durable call never fails. Another may if a run
 * ended in its time, or one side was away for the whole grace. A blocked agent is not away.
 */
function hadCause({ at, caller, durable, kind, settled }, { all, runs, rounds, setting }) {
  const inItsTime = rounds.filter(({ from, to }) => to >= at && from <= settled.at);
  if (settled.error === "OVERLOADED") return inItsTime.some(({ faults }) => faults.includes("fill store"));
  if (durable || !["AGENT_LOST", "CANCELLED"].includes(settled.error)) return false;
  return inItsTime.some(({ from, to, faults }) => {
    const during = (time) => time >= from && time <= to;
    if ([...runs.values()].some(({ end }) => end && end.reason !== "refused" && during(end.at))) return true;
    const late = all("reconnected").filter((back) => during(back.at) && back.at - from >= setting.reconnectGrace);
    if (settled.error === "AGENT_LOST")
      return !faults.includes("block agent") && late.some(({ by }) => by.startsWith("host"));
    return kind === "stream" && late.some(({ by }) => by === caller);
  });
}

function* disorder(starts, calls, placeOf) {
  const latest = new Map();
  for (const start of starts) {
    const call = calls.get(start.call);
    const key = `${placeOf(start)} ${call.caller}`;
    const before = latest.get(key);
    if (before?.number > call.number) yield `${call.id} (${call.kind}) came after ${before.id} in ${placeOf(start)}`;
    else latest.set(key, call);
  }
}
