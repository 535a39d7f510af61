// The store's index entry for one trace.
import type { OpenRoot, TraceSummary } from "../model.js";
import type { KeyValue, OtlpLog, OtlpSpan } from "../otlp/shapes.js";
import { attribute, micros } from "../otlp/values.js";
import { callFingerprint } from "./fingerprint.js";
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
  /** What tells its process from others. */
  process: string;
  intern(word: string): string;
}

// A search word starts with one character that tells its kind.
const ACTION = "n";
const AGENT = "a";
const OTHER = "o";

const NOT_SHARED = { intern: (word: string) => word };

const NO_SPAN = 0;
const CHILD = 1;
const ROOT = 2;

/** The part of a summary that only assembling a trace can give, and how many records the trace had then. */
type AssembledFacts = Pick<TraceSummary, "name" | "service" | "start" | "duration" | "unfinished"> & {
  records: number;
};

/** All that stays in memory of a trace: enough to list it, to search for it and to find its lines. */
export class IndexedTrace {
  readonly id: string;
  spanCount = 0;
  logCount = 0;
  errorCount = 0;
  #name = "";
  #service = "";
  /** The one process of all its spans, or null once there are several. */
  #process: string | null | undefined;
  /** The kind of span that gave the trace its name. A root replaces a child, and never the reverse. */
  #namedBy = NO_SPAN;
  /** The stretch that its spans cover, each by its own clock, and the length of the longest. All in microseconds. */
  #start = Number.POSITIVE_INFINITY;
  #length = 0;
  #longest = 0;
  #assembled: AssembledFacts | undefined;
  #open: Omit<OpenRoot, "traceId"> | undefined;
  #lines: SmallSet<LinePosition>;
  /** The fingerprints of its records, to drop repeats, and of its call ids, to search by them. */
  #hashes: SmallSet<number>;
  /** Its search words in lower case, each after the character for its kind. */
  #words: SmallSet<string>;

  constructor(id: string) {
    this.id = id;
  }

  get start(): number {
    const start = this.#current?.start ?? this.#start / 1000;
    return this.#open && this.isUnfinished ? Math.min(start, this.#open.start) : start;
  }

  get duration(): number {
    // Times from two clocks can't be compared until they are aligned, but lengths can.
    return this.#current?.duration ?? (this.#process === null ? this.#longest : this.#length) / 1000;
  }

  get isUnfinished(): boolean {
    return this.#current?.unfinished === true;
  }

  /**
   * Whether its summary may be wrong until it is assembled. So it is without a root, or when spans of several processes
   * do not all lie within one of them: that is either late work or a wrong clock.
   */
  get needsAssembly(): boolean {
    return (this.#namedBy !== ROOT || (this.#process === null && this.#length > this.#longest)) && !this.#current;
  }

  /** Its duration, or its age if it is unfinished. */
  lengthAt(now: number): number {
    return this.isUnfinished ? Math.max(this.duration, Math.round(now - this.start)) : this.duration;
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
      this.#process = source.process;
    }
    if (this.#process !== source.process) this.#process = null;
    if (rank === ROOT) this.#open = undefined;
    this.#cover(start, length);
    this.#longest = Math.max(this.#longest, length);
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

  /** Whether one of its search words holds `part`, which is in lower case. */
  hasWord(part: string, kind?: "action" | "agent"): boolean {
    const mark = kind === "action" ? ACTION : kind === "agent" ? AGENT : "";
    return all(this.#words).some((word) => word.startsWith(mark) && word.includes(part, 1));
  }

  /** Takes what assembling the trace has shown. It holds until another record comes. */
  noteAssembled({ name, service, start, duration, unfinished }: TraceSummary): void {
    const records = this.spanCount + this.logCount;
    this.#assembled = {
      records,
      name: name.slice(0, 256),
      service: service.slice(0, 256),
      start,
      duration,
      unfinished,
    };
    if (unfinished) this.#word(ACTION, name, NOT_SHARED);
  }

  /** Takes the outermost work that an agent has open in this trace. Work that began earlier is not replaced. */
  noteOpen(work: OpenRoot): void {
    // The same work is reported with a slightly different start each time.
    if (this.#namedBy === ROOT || (this.#open && (this.#open.name === work.name || this.#open.start <= work.start)))
      return;
    this.#open = { name: work.name, start: work.start };
    this.#word(ACTION, work.name, NOT_SHARED);
  }

  /** The summary that its records give one by one, with no clock corrected and no missing span inferred. */
  indexed(): TraceSummary {
    const { id, duration, spanCount, logCount, errorCount } = this;
    const name = this.#name || (spanCount > 0 ? "(unnamed)" : "(no span has ended)");
    return { id, name, service: this.#service, start: this.#start / 1000, duration, spanCount, logCount, errorCount };
  }

  /** `now` is the time against which the age of an unfinished trace is measured. */
  summary(now: number): TraceSummary {
    const indexed = this.indexed();
    const { name, service } = this.#current ?? indexed;
    const summary = { ...indexed, name, service, start: this.start };
    if (!this.isUnfinished) return summary;
    // The records may tell of work that began earlier than any agent's. A name in brackets is no real name.
    const isOutermost = this.#open?.start === this.start || name.startsWith("(");
    return { ...summary, name: (isOutermost && this.#open?.name) || name, unfinished: true, age: this.lengthAt(now) };
  }

  /** What assembly showed, unless records have come since. */
  get #current(): AssembledFacts | undefined {
    return this.#assembled?.records === this.spanCount + this.logCount ? this.#assembled : undefined;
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
    if (call) this.#hashes = plus(this.#hashes, callFingerprint(call));
    this.#word(AGENT, attribute(attributes, "lyceum.agent.id"), source);
    this.#word(AGENT, attribute(attributes, "lyceum.agent.type"), source);
    this.#word(OTHER, source.service, source);
  }

  #word(kind: string, word: string | undefined, source: Pick<RecordSource, "intern">): void {
    if (word) this.#words = plus(this.#words, source.intern(kind + word.slice(0, 256).toLowerCase()));
  }
}
