import type { TraceQuery, TraceSummary } from "../model.js";
import type { KeyValue, OtlpLog, OtlpSpan } from "../otlp/shapes.js";
import { attribute, micros } from "../otlp/values.js";
import { fingerprint } from "./fingerprint.js";
import type { Line } from "./segment.js";

/** A set that is a bare value or an exact array while small, as nearly all of these are: there may be millions. */
type Few<T> = undefined | T | T[] | Set<T>;

function has<T>(few: Few<T>, item: T): boolean {
  return few instanceof Set ? few.has(item) : Array.isArray(few) ? few.includes(item) : few === item;
}

function plus<T>(few: Few<T>, item: T): Few<T> {
  if (few === undefined) return item;
  if (few instanceof Set) return few.add(item);
  if (has(few, item)) return few;
  if (!Array.isArray(few)) return [few, item];
  return few.length < 32 ? few.concat([item]) : new Set(few).add(item);
}

function all<T>(few: Few<T>): T[] {
  return few === undefined ? [] : few instanceof Set ? [...few] : Array.isArray(few) ? few : [few];
}

/** Where a record came from, and how to share the words that many traces have in common. */
export interface Source {
  line: Line;
  service: string;
  host: string;
  intern(word: string): string;
}

// A search word starts with a letter for its kind.
const ACTION = "n";
const AGENT = "a";
const OTHER = "o";

const NO_SPAN = 0;
const CHILD = 1;
const ROOT = 2;

/** All that stays in memory of a trace: enough to list it, to search for it and to find its lines. */
export class Entry {
  readonly id: string;
  spanCount = 0;
  logCount = 0;
  errorCount = 0;
  #name = "";
  #service = "";
  /** The one host of all its spans, or null once there are several. */
  #host: string | null | undefined;
  #namedBy = NO_SPAN;
  #start = Number.POSITIVE_INFINITY;
  #length = 0;
  #lines: Few<Line>;
  #prints: Few<number>;
  #words: Few<string>;

  constructor(id: string) {
    this.id = id;
  }

  get start(): number {
    return this.#start / 1000;
  }

  get duration(): number {
    return this.#length / 1000;
  }

  get lines(): Line[] {
    return all(this.#lines);
  }

  /** Whether the record with this fingerprint is already held. */
  holds(print: number): boolean {
    return has(this.#prints, print);
  }

  addSpan(span: OtlpSpan, print: number, source: Source): void {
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
      // Times from two clocks can't be compared before stitching, but lengths can.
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
    this.#add(span.attributes, print, source);
  }

  addLog(log: OtlpLog, print: number, source: Source): void {
    const method = attribute(log.attributes, "rpc.method");
    if (this.#namedBy === NO_SPAN) {
      if (this.logCount === 0) this.#start = micros(log.timeUnixNano);
      this.#cover(micros(log.timeUnixNano), 0);
      this.#name ||= source.intern(method?.slice(0, 256) ?? "");
      this.#service ||= source.service;
    }
    this.logCount++;
    this.#word(ACTION, method, source);
    this.#add(log.attributes, print, source);
  }

  summary(): TraceSummary {
    const { id, start, duration, spanCount, logCount, errorCount } = this;
    const name = this.#name || (spanCount > 0 ? "(unnamed)" : "(no span has ended)");
    return { id, name, service: this.#service, start, duration, spanCount, logCount, errorCount };
  }

  /** A test for the entries that a query chooses. */
  static matcher({ text = "", agent, action, call, failed, minDuration = 0 }: TraceQuery): (entry: Entry) => boolean {
    const hasCall = (id: string) => {
      const print = fingerprint(`call ${id}`);
      return (entry: Entry) => entry.holds(print);
    };
    const hasWord = (part: string, kind = "") => {
      const lower = part.toLowerCase();
      return (entry: Entry) => all(entry.#words).some((word) => word.startsWith(kind) && word.includes(lower, 1));
    };
    const tests = (text.match(/\S+/g) ?? []).map((part) => {
      const [asWord, asCall, lower] = [hasWord(part), hasCall(part), part.toLowerCase()];
      return (entry: Entry) => asWord(entry) || asCall(entry) || (lower.length > 3 && entry.id.startsWith(lower));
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

  #add(attributes: KeyValue[] | undefined, print: number, source: Source): void {
    this.#lines = plus(this.#lines, source.line);
    this.#prints = plus(this.#prints, print);
    const call = attribute(attributes, "lyceum.call.id");
    if (call) this.#prints = plus(this.#prints, fingerprint(`call ${call}`));
    this.#word(AGENT, attribute(attributes, "lyceum.agent.id"), source);
    this.#word(AGENT, attribute(attributes, "lyceum.agent.type"), source);
    this.#word(OTHER, source.service, source);
  }

  #word(kind: string, word: string | undefined, source: Source): void {
    if (word) this.#words = plus(this.#words, source.intern(kind + word.slice(0, 256).toLowerCase()));
  }
}
