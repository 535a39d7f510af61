// The store's index entry for one trace.
import type { TraceQuery, TraceSummary } from "../model.js";
import type { KeyValue, OtlpLog, OtlpSpan } from "../otlp/shapes.js";
import { attribute, micros } from "../otlp/values.js";
import { fingerprint } from "./fingerprint.js";
import type { LinePosition } from "./segment.js";

/**
 * A set that saves memory: one member is stored bare, and a few in an array of exact size. There may be millions of
 * these, nearly all small.
 */
type SmallSet<T> = undefined | T | T[] | Set<T>;

function has<T>(set: SmallSet<T>, item: T): boolean {
  return set instanceof Set ? set.has(item) : Array.isArray(set) ? set.includes(item) : set === item;
}

function plus<T>(set: SmallSet<T>, item: T): SmallSet<T> {
  if (set === undefined) return item;
  if (set instanceof Set) return set.add(item);
  if (has(set, item)) return set;
  if (!Array.isArray(set)) return [set, item];
  return set.length < 32 ? set.concat([item]) : new Set(set).add(item);
}

function all<T>(set: SmallSet<T>): T[] {
  return set === undefined ? [] : set instanceof Set ? [...set] : Array.isArray(set) ? set : [set];
}

/** Where a record came from. `intern` gives one shared copy of a word that many traces have in common. */
export interface RecordSource {
  line: LinePosition;
  service: string;
  host: string;
  intern(word: string): string;
}

// A search word starts with one character that tells its kind.
const ACTION = "n";
const AGENT = "a";
const OTHER = "o";

const NO_SPAN = 0;
const CHILD = 1;
const ROOT = 2;

/** All that stays in memory of a trace: enough to list it, to search for it and to find its lines. */
export class IndexedTrace {
  readonly id: string;
  spanCount = 0;
  logCount = 0;
  errorCount = 0;
  #name = "";
  #service = "";
  /** The one host of all its spans, or null once there are several. */
  #host: string | null | undefined;
  /** The kind of span that gave the trace its name. A root replaces a child, and never the reverse. */
  #namedBy = NO_SPAN;
  /** In microseconds, as is `#length`. */
  #start = Number.POSITIVE_INFINITY;
  #length = 0;
  #lines: SmallSet<LinePosition>;
  /** The fingerprints of its records, to drop repeats, and of its call ids, to search by them. */
  #hashes: SmallSet<number>;
  /** Its search words in lower case, each after the character for its kind. */
  #words: SmallSet<string>;

  constructor(id: string) {
    this.id = id;
  }

  get start(): number {
    return this.#start / 1000;
  }

  get duration(): number {
    return this.#length / 1000;
  }

  get lines(): LinePosition[] {
    return all(this.#lines);
  }

  /** Whether the record with this fingerprint is already held. */
  holds(hash: number): boolean {
    return has(this.#hashes, hash);
  }

  addSpan(span: OtlpSpan, hash: number, source: RecordSource): void {
    const start = micros(span.startTimeUnixNano);
    const length = Math.max(0, micros(span.endTimeUnixNano) - start);
    const rank = span.parentSpanId ? CHILD : ROOT;
    const leads = rank > this.#namedBy || (rank === this.#namedBy && start < this.#start);
    if (this.#namedBy === NO_SPAN) {
      this.#start = start;
      this.#length = 0;
      this.#host = source.host;
    }
    if (this.#host === source.host) this.#cover(start, length);
    else {
      // Times from two hosts can't be compared until their clocks are aligned, but lengths can.
      this.#host = null;
      this.#length = Math.max(this.#length, length);
      if (leads) this.#start = start;
    }
    if (leads) {
      this.#namedBy = rank;
      this.#name = source.intern(span.name.slice(0, 256));
      this.#service = source.service;
    }
    this.spanCount++;
    if (span.status?.code === 2) this.errorCount++;
    this.#word(ACTION, span.name, source);
    this.#word(OTHER, attribute(span.attributes, "error.type"), source);
    this.#add(span.attributes, hash, source);
  }

  addLog(log: OtlpLog, hash: number, source: RecordSource): void {
    const method = attribute(log.attributes, "rpc.method");
    if (this.#namedBy === NO_SPAN) {
      if (this.logCount === 0) this.#start = micros(log.timeUnixNano);
      this.#cover(micros(log.timeUnixNano), 0);
      this.#name ||= source.intern(method?.slice(0, 256) ?? "");
      this.#service ||= source.service;
    }
    this.logCount++;
    this.#word(ACTION, method, source);
    this.#add(log.attributes, hash, source);
  }

  summary(): TraceSummary {
    const { id, start, duration, spanCount, logCount, errorCount } = this;
    const name = this.#name || (spanCount > 0 ? "(unnamed)" : "(no span has ended)");
    return { id, name, service: this.#service, start, duration, spanCount, logCount, errorCount };
  }

  /** A test for the entries that a query chooses. */
  static matcher({
    text = "",
    agent,
    action,
    call,
    failed,
    minDuration = 0,
  }: TraceQuery): (entry: IndexedTrace) => boolean {
    const hasCall = (id: string) => {
      const hash = fingerprint(`call ${id}`);
      return (entry: IndexedTrace) => entry.holds(hash);
    };
    const hasWord = (part: string, kind = "") => {
      const lower = part.toLowerCase();
      return (entry: IndexedTrace) =>
        all(entry.#words).some((word) => word.startsWith(kind) && word.includes(lower, 1));
    };
    const tests = (text.match(/\S+/g) ?? []).map((part) => {
      const [asWord, asCall, lower] = [hasWord(part), hasCall(part), part.toLowerCase()];
      return (entry: IndexedTrace) =>
        asWord(entry) || asCall(entry) || (lower.length > 3 && entry.id.startsWith(lower));
    });
    if (agent) tests.push(hasWord(agent, AGENT));
    if (action) tests.push(hasWord(action, ACTION));
    if (call) tests.push(hasCall(call));
    return (entry) =>
      (!failed || entry.errorCount > 0) && entry.duration >= minDuration && tests.every((test) => test(entry));
  }

  #cover(start: number, length: number): void {
    const end = Math.max(this.#start + this.#length, start + length);
    this.#start = Math.min(this.#start, start);
    this.#length = end - this.#start;
  }

  #add(attributes: KeyValue[] | undefined, hash: number, source: RecordSource): void {
    this.#lines = plus(this.#lines, source.line);
    this.#hashes = plus(this.#hashes, hash);
    const call = attribute(attributes, "lyceum.call.id");
    if (call) this.#hashes = plus(this.#hashes, fingerprint(`call ${call}`));
    this.#word(AGENT, attribute(attributes, "lyceum.agent.id"), source);
    this.#word(AGENT, attribute(attributes, "lyceum.agent.type"), source);
    this.#word(OTHER, source.service, source);
  }

  #word(kind: string, word: string | undefined, source: RecordSource): void {
    if (word) this.#words = plus(this.#words, source.intern(kind + word.slice(0, 256).toLowerCase()));
  }
}
