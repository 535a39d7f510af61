// The collector's store. The records are in segments, and only an index of the traces is in the JavaScript heap.
import { resolve } from "node:path";
import { assembleLooseLogs, assembleTrace } from "../assembly/trace.js";
import { groupBy } from "../assembly/tree.js";
import type { LooseLogs, OpenRoot, Trace, TraceList, TraceQuery } from "../model.js";
import { readRequest } from "../otlp/request.js";
import { type OtlpLog, type OtlpSpan, type RecordBatch, toRequest } from "../otlp/shapes.js";
import { micros, processKey, processOf } from "../otlp/values.js";
import { DataFolder, replay } from "./data-folder.js";
import { fingerprint, LogFingerprinter } from "./fingerprint.js";
import { IndexedTrace, type RecordSource } from "./indexed-trace.js";
import { searchLogs } from "./log-search.js";
import { type LinePosition, MemorySegment, type Segment } from "./segment.js";
import { runQuery } from "./trace-query.js";

/** Records on one stored line. Opening a trace parses whole lines, and each line repeats the resource. */
const LINE_RECORDS = 32;
const LARGE_TRACE = 200;

/** The store is split into this many segments. When it is full the oldest is dropped, which frees that share of it. */
const SEGMENTS = 16;

/** The most spans and log records that are indexed, which is what bounds memory. */
const MAX_RECORDS = 2_000_000;

/** A list with a limit assembles traces of at most about this many records. The next list goes on from there. */
const ASSEMBLED_PER_LIST = 10_000;

/** Neighbouring traces share lines, so the last few that were parsed are kept. */
const CACHED_LINES = 128;
const CACHED_LINE_BYTES = 131_072;

/** How a store is kept. */
export interface StoreOptions {
  dir?: string;
  maxBytes: number;
  warn(message: string): void;
  /** Tells the time, for the ages of unfinished traces. Without it, time stands at the end of the latest record. */
  clock?(): number;
}

type Stored = OtlpSpan | OtlpLog;

/** A segment with its share of the index. */
interface IndexedSegment {
  segment: Segment;
  records: number;
  /** The traces that began in it. */
  entries: IndexedTrace[];
  /** Its log records outside any trace. */
  loose: IndexedTrace;
  logLines: LinePosition[];
  words: Map<string, string>;
}

function withRecords(batch: RecordBatch, records: Stored[]): RecordBatch {
  return { ...batch, records } as RecordBatch;
}

/** Keeps spans and log records as OTLP JSON Lines, with an index by trace. Past its bounds, the oldest traces go. */
export class TraceStore {
  /** Changes whenever the contents do. */
  revision = 0;
  readonly #entries = new Map<string, IndexedTrace>();
  /** Oldest first. Each trace in `#entries` is listed in exactly one, and is dropped with it. */
  readonly #segments: IndexedSegment[] = [];
  readonly #maxBytes: number;
  readonly #folder: DataFolder | undefined;
  readonly #held = { spans: 0, logs: 0, looseLogs: 0, droppedTraces: 0 };
  readonly #parsed = new Map<LinePosition, RecordBatch[]>();
  /** The pid of each service, or null once it has had several. */
  readonly #pids = new Map<string, number | undefined | null>();
  readonly #isShared = (service: string) => this.#pids.get(service) === null;
  /** The newest segment, while lines can be added to it. */
  #writing: IndexedSegment | undefined;

  readonly #clock: StoreOptions["clock"];
  /** The end of the latest record, in microseconds. */
  #latest = 0;

  private constructor({ maxBytes, clock }: StoreOptions, folder: DataFolder | undefined) {
    this.#maxBytes = maxBytes;
    this.#clock = clock;
    this.#folder = folder;
  }

  /** Opens a store, with whatever its folder already holds. */
  static async open(options: StoreOptions): Promise<TraceStore> {
    const { dir } = options;
    const store = new TraceStore(options, dir === undefined ? undefined : DataFolder.open(resolve(dir)));
    try {
      for (const segment of store.#folder?.existing() ?? []) {
        const indexed = store.#begin(segment);
        const fingerprinter = new LogFingerprinter();
        for await (const [batch, line] of replay(segment, options.warn)) {
          store.#index(batch, store.#unseen(batch, fingerprinter), line, indexed);
        }
        store.#trim();
      }
    } catch (error) {
      store.close();
      throw error;
    }
    return store;
  }

  /** Stores the records that are not held already. */
  add(batches: RecordBatch[], fingerprinter = new LogFingerprinter()): void {
    for (const batch of batches) {
      const unseen = this.#unseen(batch, fingerprinter);
      for (const records of this.#intoLines([...unseen.keys()])) {
        const part = withRecords(batch, records);
        const indexed = this.#current();
        const line = indexed.segment.append(part.signal, JSON.stringify(toRequest(part)));
        this.#index(part, unseen, line, indexed);
        this.#trim();
      }
    }
  }

  /** The summaries that a query chooses, and what is held in all. */
  list(query: TraceQuery = {}): TraceList {
    const now = this.now;
    const tracesThatLogged = (word: string) =>
      new Set([...this.#searchLogs([word])].flatMap(({ records }) => records.map(({ traceId }) => traceId)));
    const entries = this.#newestFirst(query.limit === undefined ? Number.POSITIVE_INFINITY : ASSEMBLED_PER_LIST);
    const { chosen, matching } = runQuery(entries, query, { now, tracesThatLogged });
    return { traces: chosen.map((entry) => entry.summary(now)), matching, held: this.held };
  }

  /** The time against which the ages of unfinished traces are measured. */
  get now(): number {
    return this.#clock?.() ?? this.#latest / 1000;
  }

  /** Gives unfinished traces the names and the starts that their agents report. */
  noteOpen(roots: OpenRoot[]): void {
    for (const root of roots) this.#entries.get(root.traceId)?.noteOpen(root);
  }

  get held(): TraceList["held"] {
    return { traces: this.#entries.size, ...this.#held };
  }

  /** How many records a trace has, which changes whenever the trace does. */
  size(id: string): number {
    const entry = this.#entries.get(id);
    return entry ? entry.spanCount + entry.logCount : 0;
  }

  /** One trace, assembled. */
  trace(id: string): Trace | undefined {
    const entry = this.#entries.get(id);
    if (!entry) return undefined;
    const trace = this.#assemble(entry);
    if (!entry.isUnfinished) return trace;
    const { name, unfinished, age } = entry.summary(this.now);
    return { ...trace, name, unfinished, age };
  }

  /** The latest log records, in or outside traces, that hold every word of a text. `total` is how many it gives. */
  findLogs(text: string, limit: number): LooseLogs {
    const batches: RecordBatch[] = [];
    let found = 0;
    for (const batch of this.#searchLogs(text.match(/\S+/g) ?? [])) {
      batches.push(batch);
      found += batch.records.length;
      if (found >= limit) break;
    }
    const { processes, logs } = assembleLooseLogs(batches.reverse(), this.#isShared);
    return { processes, logs: logs.slice(-limit), total: Math.min(found, limit) };
  }

  /** The latest log records that belong to no trace. */
  looseLogs(limit: number): LooseLogs {
    const lines = this.#segments.flatMap(({ loose }) => loose.lines);
    const batches: RecordBatch[] = [];
    for (let found = 0; found < limit && lines.length > 0; ) {
      for (const batch of this.#read(lines.pop() as LinePosition, undefined)) {
        batches.push(batch);
        found += batch.records.length;
      }
    }
    const { processes, logs } = assembleLooseLogs(batches.reverse(), this.#isShared);
    return { processes, logs: logs.slice(Math.max(0, logs.length - limit)), total: this.#held.looseLogs };
  }

  /** Ends writing and frees the folder. Reading still works. */
  close(): void {
    this.#writing?.segment.seal();
    this.#writing = undefined;
    this.#folder?.release();
  }

  /** All entries, with summaries that are made exact on the way, until `budget` records have been assembled for it. */
  *#newestFirst(budget: number): Generator<IndexedTrace> {
    let left = budget;
    for (const { entries } of this.#segments.toReversed()) {
      for (let at = entries.length - 1; at >= 0; at--) {
        const entry = entries[at] as IndexedTrace;
        if (left > 0 && entry.needsAssembly) {
          left -= entry.spanCount + entry.logCount;
          this.#assemble(entry);
        }
        yield entry;
      }
    }
  }

  #assemble(entry: IndexedTrace): Trace {
    const batches = entry.lines.flatMap((line) => this.#read(line, entry.id));
    const trace = assembleTrace(entry.indexed(), batches, this.#isShared);
    if (entry.needsAssembly) entry.noteAssembled(trace);
    return trace;
  }

  #searchLogs(words: string[]): Iterable<RecordBatch> {
    return searchLogs(
      this.#segments.flatMap(({ logLines }) => logLines),
      words,
    );
  }

  #read(line: LinePosition, traceId: string | undefined): RecordBatch[] {
    const batches = this.#parsed.get(line) ?? readRequest(JSON.parse(line.segment.read(line)), line.signal).batches;
    if (this.#parsed.size >= CACHED_LINES) this.#parsed.clear();
    if (line.length <= CACHED_LINE_BYTES) this.#parsed.set(line, batches);
    return batches
      .map((batch) =>
        withRecords(
          batch,
          batch.records.filter((record) => record.traceId === traceId),
        ),
      )
      .filter((batch) => batch.records.length > 0);
  }

  /** Keeps each trace's records together. A large trace gets lines of its own, so opening it parses nothing else. */
  *#intoLines(records: Stored[]): Generator<Stored[]> {
    const shared: Stored[][] = [];
    const alone: Stored[][] = [];
    for (const [id, group] of groupBy(records, ({ traceId }) => traceId)) {
      (id && this.size(id) >= LARGE_TRACE ? alone : shared).push(group);
    }
    for (const group of [shared.flat(), ...alone]) {
      for (let at = 0; at < group.length; at += LINE_RECORDS) yield group.slice(at, at + LINE_RECORDS);
    }
  }

  /** The records of a batch that are new, with their fingerprints. */
  #unseen(batch: RecordBatch, fingerprinter: LogFingerprinter): Map<Stored, number> {
    const process = processKey(processOf(batch.resource));
    const unseen = new Map<Stored, number>();
    const hashes = new Set<number>();
    for (const record of batch.records) {
      const hash =
        "name" in record ? fingerprint(record.traceId + record.spanId) : fingerprinter.identify(record, process);
      const held = record.traceId
        ? this.#entries.get(record.traceId)?.holds(hash)
        : this.#segments.some(({ loose }) => loose.holds(hash));
      if (!held && !hashes.has(hash)) unseen.set(record, hash);
      hashes.add(hash);
    }
    return unseen;
  }

  #index(batch: RecordBatch, hashes: Map<Stored, number>, line: LinePosition, indexed: IndexedSegment): void {
    const { words } = indexed;
    const intern = (word: string) => {
      const known = words.get(word);
      if (known !== undefined) return known;
      // A copy, since a slice of a long string would keep all of it alive.
      const copy = Buffer.from(word).toString();
      words.set(copy, copy);
      return copy;
    };
    const process = processOf(batch.resource);
    const { service, pid } = process;
    if (batch.signal === "logs" && indexed.logLines.at(-1) !== line) indexed.logLines.push(line);
    const source: RecordSource = {
      line,
      intern,
      service: intern(service.slice(0, 256)),
      process: intern(processKey(process).slice(0, 1024)),
    };
    if (this.#pids.size > 10_000) this.#pids.clear();
    this.#pids.set(source.service, this.#pids.has(service) && this.#pids.get(service) !== pid ? null : pid);
    for (const record of batch.records) {
      const hash = hashes.get(record);
      if (hash === undefined) continue;
      let entry = record.traceId ? this.#entries.get(record.traceId) : indexed.loose;
      if (!entry) {
        entry = new IndexedTrace(record.traceId as string);
        this.#entries.set(entry.id, entry);
        indexed.entries.push(entry);
      }
      if ("name" in record) entry.addSpan(record, hash, source);
      else entry.addLog(record, hash, source);
      this.#held["name" in record ? "spans" : record.traceId ? "logs" : "looseLogs"]++;
      this.#latest = Math.max(this.#latest, micros("name" in record ? record.endTimeUnixNano : record.timeUnixNano));
      indexed.records++;
    }
    this.revision++;
  }

  #begin(segment: Segment): IndexedSegment {
    const indexed = { segment, records: 0, entries: [], loose: new IndexedTrace(""), logLines: [], words: new Map() };
    this.#segments.push(indexed);
    return indexed;
  }

  #current(): IndexedSegment {
    const writing = this.#writing;
    if (writing && writing.segment.bytes < this.#maxBytes / SEGMENTS && writing.records < MAX_RECORDS / SEGMENTS) {
      return writing;
    }
    writing?.segment.seal();
    this.#writing = this.#begin(this.#folder?.create() ?? new MemorySegment());
    return this.#writing;
  }

  #trim(): void {
    let [bytes, records] = [0, 0];
    for (const indexed of this.#segments) {
      bytes += indexed.segment.bytes;
      records += indexed.records;
    }
    while (bytes > this.#maxBytes || records > MAX_RECORDS) {
      const oldest = this.#segments.shift() as IndexedSegment;
      bytes -= oldest.segment.bytes;
      records -= oldest.records;
      for (const entry of oldest.entries) {
        this.#entries.delete(entry.id);
        this.#held.spans -= entry.spanCount;
        this.#held.logs -= entry.logCount;
      }
      this.#held.droppedTraces += oldest.entries.length;
      this.#held.looseLogs -= oldest.loose.logCount;
      if (oldest === this.#writing) this.#writing = undefined;
      oldest.segment.remove();
    }
  }
}
