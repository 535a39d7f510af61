import { resolve } from "node:path";
import type { LooseLogs, Trace, TraceList, TraceQuery } from "../model.js";
import { readRequest } from "../otlp/request.js";
import { type Batch, type OtlpLog, type OtlpSpan, toRequest } from "../otlp/shapes.js";
import { processKey, processOf } from "../otlp/values.js";
import { stitch, stitchLoose } from "../stitch/trace.js";
import { groupBy } from "../stitch/tree.js";
import { Entry, type Source } from "./entry.js";
import { Delivery, fingerprint } from "./fingerprint.js";
import { Folder, replay } from "./folder.js";
import { type Line, MemorySegment, type Segment } from "./segment.js";

/** Records on one stored line. Opening a trace parses whole lines, and each line repeats the resource. */
const LINE_RECORDS = 32;
const LARGE_TRACE = 200;

/** The bounds are shared among this many segments, so dropping the oldest frees that part of them. */
const SEGMENTS = 16;

/** The most spans and log records that are indexed, which is what bounds memory. */
const MAX_RECORDS = 2_000_000;

/** Neighbouring traces share lines, so the last few that were parsed are kept. */
const CACHED_LINES = 128;
const CACHED_LINE_BYTES = 131_072;

/** How a store is kept. */
export interface StoreOptions {
  dir?: string;
  maxBytes: number;
  warn(message: string): void;
}

type Stored = OtlpSpan | OtlpLog;

/** A segment with its share of the index. */
interface Generation {
  segment: Segment;
  records: number;
  /** The traces that began in it. */
  entries: Entry[];
  /** Its log records outside any trace. */
  loose: Entry;
  words: Map<string, string>;
}

const ORDERS = {
  newest: (a: Entry, b: Entry) => b.start - a.start,
  oldest: (a: Entry, b: Entry) => a.start - b.start,
  slowest: (a: Entry, b: Entry) => b.duration - a.duration,
};

function withRecords(batch: Batch, records: Stored[]): Batch {
  return { ...batch, records } as Batch;
}

/** Keeps spans and log records as OTLP JSON Lines, with an index by trace. Past its bounds, the oldest traces go. */
export class Store {
  /** Changes whenever the contents do. */
  revision = 0;
  readonly #entries = new Map<string, Entry>();
  readonly #generations: Generation[] = [];
  readonly #maxBytes: number;
  readonly #folder: Folder | undefined;
  readonly #held = { spans: 0, logs: 0, looseLogs: 0, droppedTraces: 0 };
  readonly #parsed = new Map<Line, Batch[]>();
  /** The pid of each service, or null once it has had several. */
  readonly #pids = new Map<string, number | undefined | null>();
  readonly #isShared = (service: string) => this.#pids.get(service) === null;
  #writing: Generation | undefined;

  private constructor({ dir, maxBytes }: StoreOptions) {
    this.#maxBytes = maxBytes;
    this.#folder = dir === undefined ? undefined : new Folder(resolve(dir));
  }

  /** Opens a store, with whatever its folder already holds. */
  static async open(options: StoreOptions): Promise<Store> {
    const store = new Store(options);
    try {
      for (const segment of store.#folder?.existing() ?? []) {
        const generation = store.#begin(segment);
        const delivery = new Delivery();
        for await (const [batch, line] of replay(segment, options.warn)) {
          store.#index(batch, store.#unseen(batch, delivery), line, generation);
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
  add(batches: Batch[], delivery = new Delivery()): void {
    for (const batch of batches) {
      const unseen = this.#unseen(batch, delivery);
      for (const records of this.#intoLines([...unseen.keys()])) {
        const part = withRecords(batch, records);
        const generation = this.#current();
        const line = generation.segment.append(part.signal, JSON.stringify(toRequest(part)));
        this.#index(part, unseen, line, generation);
        this.#trim();
      }
    }
  }

  /** The summaries that a query chooses, and what is held in all. */
  list(query: TraceQuery = {}): TraceList {
    const matches = Entry.matcher(query);
    const order = ORDERS[query.order ?? "newest"];
    const limit = query.limit ?? Number.POSITIVE_INFINITY;
    let best: Entry[] = [];
    let worst: Entry | undefined;
    let matching = 0;
    // Newest first, so that for the usual order nearly every entry fails its one comparison with the worst so far.
    for (const { entries } of this.#generations.toReversed()) {
      for (let at = entries.length - 1; at >= 0; at--) {
        const entry = entries[at] as Entry;
        if (!matches(entry)) continue;
        matching++;
        if ((worst && order(entry, worst) >= 0) || best.push(entry) <= limit * 2) continue;
        best = best.sort(order).slice(0, limit);
        worst = best.at(-1);
      }
    }
    const traces = best.sort(order).slice(0, limit);
    return { traces: traces.map((entry) => entry.summary()), matching, held: this.held };
  }

  get held(): TraceList["held"] {
    return { traces: this.#entries.size, ...this.#held };
  }

  /** How many records a trace has, which changes whenever the trace does. */
  size(id: string): number {
    const entry = this.#entries.get(id);
    return entry ? entry.spanCount + entry.logCount : 0;
  }

  /** One trace, stitched. */
  trace(id: string): Trace | undefined {
    const entry = this.#entries.get(id);
    if (!entry) return undefined;
    const batches = entry.lines.flatMap((line) => this.#read(line, id));
    return stitch(entry.summary(), batches, this.#isShared);
  }

  /** The latest log records that belong to no trace. */
  looseLogs(limit: number): LooseLogs {
    const lines = this.#generations.flatMap(({ loose }) => loose.lines);
    const batches: Batch[] = [];
    for (let found = 0; found < limit && lines.length > 0; ) {
      for (const batch of this.#read(lines.pop() as Line, undefined)) {
        batches.push(batch);
        found += batch.records.length;
      }
    }
    const { processes, logs } = stitchLoose(batches.reverse(), this.#isShared);
    return { processes, logs: logs.slice(Math.max(0, logs.length - limit)), total: this.#held.looseLogs };
  }

  /** Ends writing and frees the folder. Reading still works. */
  close(): void {
    this.#writing?.segment.seal();
    this.#writing = undefined;
    this.#folder?.release();
  }

  #read(line: Line, traceId: string | undefined): Batch[] {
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
  #unseen(batch: Batch, delivery: Delivery): Map<Stored, number> {
    const process = processKey(processOf(batch.resource));
    const unseen = new Map<Stored, number>();
    const prints = new Set<number>();
    for (const record of batch.records) {
      const print = "name" in record ? fingerprint(record.traceId + record.spanId) : delivery.identify(record, process);
      const held = record.traceId
        ? this.#entries.get(record.traceId)?.holds(print)
        : this.#generations.some(({ loose }) => loose.holds(print));
      if (!held && !prints.has(print)) unseen.set(record, print);
      prints.add(print);
    }
    return unseen;
  }

  #index(batch: Batch, prints: Map<Stored, number>, line: Line, generation: Generation): void {
    const { words } = generation;
    const intern = (word: string) => {
      const known = words.get(word);
      if (known !== undefined) return known;
      // A copy, since a slice of a long string would keep all of it alive.
      const copy = Buffer.from(word).toString();
      words.set(copy, copy);
      return copy;
    };
    const { service, pid, host = "" } = processOf(batch.resource);
    const source: Source = { line, intern, service: intern(service.slice(0, 256)), host: intern(host.slice(0, 256)) };
    if (this.#pids.size > 10_000) this.#pids.clear();
    this.#pids.set(source.service, this.#pids.has(service) && this.#pids.get(service) !== pid ? null : pid);
    for (const record of batch.records) {
      const print = prints.get(record);
      if (print === undefined) continue;
      let entry = record.traceId ? this.#entries.get(record.traceId) : generation.loose;
      if (!entry) {
        entry = new Entry(record.traceId as string);
        this.#entries.set(entry.id, entry);
        generation.entries.push(entry);
      }
      if ("name" in record) entry.addSpan(record, print, source);
      else entry.addLog(record, print, source);
      this.#held["name" in record ? "spans" : record.traceId ? "logs" : "looseLogs"]++;
      generation.records++;
    }
    this.revision++;
  }

  #begin(segment: Segment): Generation {
    const generation = { segment, records: 0, entries: [], loose: new Entry(""), words: new Map() };
    this.#generations.push(generation);
    return generation;
  }

  #current(): Generation {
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
    for (const generation of this.#generations) {
      bytes += generation.segment.bytes;
      records += generation.records;
    }
    while (bytes > this.#maxBytes || records > MAX_RECORDS) {
      const oldest = this.#generations.shift() as Generation;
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
