// Chooses and orders the entries of the store's index, as a `TraceQuery` asks.
import type { TraceQuery } from "../model.js";
import { callFingerprint } from "./fingerprint.js";
import type { IndexedTrace } from "./indexed-trace.js";

type Test = (entry: IndexedTrace) => boolean;

/** What a query needs to know beyond the index. */
export interface QuerySources {
  /** The time against which the age of an unfinished trace is measured. */
  now: number;
  /** The ids of the traces with a log record that holds a word. */
  tracesThatLogged(word: string): Set<string | undefined>;
}

function matcher(query: TraceQuery, { now, tracesThatLogged }: QuerySources): Test {
  const { text = "", agent, action, call, failed, unfinished, minDuration = 0 } = query;
  const tests = (text.match(/\S+/g) ?? []).map((word): Test => {
    const [lower, hash, logged] = [word.toLowerCase(), callFingerprint(word), tracesThatLogged(word)];
    return (entry) =>
      entry.hasWord(lower) ||
      entry.holds(hash) ||
      logged.has(entry.id) ||
      (lower.length > 3 && entry.id.startsWith(lower));
  });
  const [agentPart, actionPart, callHash] = [
    agent?.toLowerCase(),
    action?.toLowerCase(),
    call && callFingerprint(call),
  ];
  if (agentPart) tests.push((entry) => entry.hasWord(agentPart, "agent"));
  if (actionPart) tests.push((entry) => entry.hasWord(actionPart, "action"));
  if (callHash) tests.push((entry) => entry.holds(callHash));
  if (failed) tests.push((entry) => entry.errorCount > 0);
  if (unfinished) tests.push((entry) => entry.isUnfinished);
  if (minDuration > 0) tests.push((entry) => entry.lengthAt(now) >= minDuration);
  return (entry) => tests.every((test) => test(entry));
}

/** The entries that a query chooses, in its order and up to its limit, and how many match in all. */
export function runQuery(
  entries: Iterable<IndexedTrace>,
  query: TraceQuery,
  sources: QuerySources,
): { chosen: IndexedTrace[]; matching: number } {
  const matches = matcher(query, sources);
  const order = {
    newest: (a: IndexedTrace, b: IndexedTrace) => b.start - a.start,
    oldest: (a: IndexedTrace, b: IndexedTrace) => a.start - b.start,
    slowest: (a: IndexedTrace, b: IndexedTrace) => b.lengthAt(sources.now) - a.lengthAt(sources.now),
  }[query.order ?? "newest"];
  const limit = query.limit ?? Number.POSITIVE_INFINITY;
  let best: IndexedTrace[] = [];
  let worst: IndexedTrace | undefined;
  let matching = 0;
  // Entries come newest first, so for the usual order nearly every one fails its one comparison with the worst so far.
  for (const entry of entries) {
    if (!matches(entry)) continue;
    matching++;
    if ((worst && order(entry, worst) >= 0) || best.push(entry) <= limit * 2) continue;
    best = best.sort(order).slice(0, limit);
    worst = best.at(-1);
  }
  return { chosen: best.sort(order).slice(0, limit), matching };
}
