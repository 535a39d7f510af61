// Goes through many keys of a stream a page at a time, so that neither memory nor any one request grows with their
// number. Every answer comes from the stream's leader.
//
// The server offers two ways. A listing comes from its index, and costs as much as there are matches, all in one
// request that holds up writes. A scan reads one match after another, and costs as much as the part of the stream that
// it passes. So keys are listed when they are few, and scanned when they are many.
import { type JetStream, nothingIfNoMessage } from "../nats/jetstream.js";

/** A message as a scan gives it. `data` is empty if the message is stored in parts. */
export interface ScannedMessage {
  key: string;
  sequence: number;
  data: Uint8Array;
}

/** The most keys that the server lists in one answer. For each further answer it would sort them all again. */
const MAX_LISTED = 100_000;
/** In a stream with more keys than this, a filter that matches a good share of them is not worth trying to list. */
const LARGE_STREAM = 500_000;
/** A page of a scan covers up to this many ranges of sequence numbers, which are read side by side. */
const RANGES = 8;
const RANGE_LENGTH = 128;

export class PageReader {
  constructor(
    private readonly jetStream: JetStream,
    /** The name of the stream, and the subject above its keys. */
    private readonly stream: { name: string; root: string },
  ) {}

  /**
   * The keys that match, each with its number of messages, or nothing if they are too many for one answer. `broad` says
   * that the filter matches a good share of the stream.
   */
  async list(filter: string, { broad = false } = {}): Promise<Map<string, number> | undefined> {
    const { name, root } = this.stream;
    const info = await this.jetStream.run(async ({ requests, again }) => {
      const ask = (query: object) => requests.streamInfo(name, query);
      // A try that got no answer may have asked for too much.
      if ((broad || again) && ((await ask({})).state.num_subjects ?? 0) > LARGE_STREAM) return "too many";
      return ask({ subjects_filter: `${root}.${filter}` });
    }, nothingIfNoMessage);
    if (info === "too many" || (info?.total ?? 0) > MAX_LISTED) return undefined;
    const counts = Object.entries(info?.state.subjects ?? {});
    return new Map(counts.map(([subject, count]) => [subject.slice(root.length + 1), count]));
  }

  /** The keys that match, however many they are. A key may come again if it is written again meanwhile. */
  async *keys(filter: string): AsyncGenerator<string[]> {
    const listed = await this.list(filter);
    if (listed) yield [...listed.keys()];
    else for await (const page of this.scan(filter)) yield page.map(({ key }) => key);
  }

  /** The sequence number of the last message that was stored, or 0. */
  async lastSequence(): Promise<number> {
    return (await this.extent()).last;
  }

  /** The sequence numbers between which the messages lie, and when the stream was made. */
  async extent(): Promise<{ first: number; last: number; created: string }> {
    const info = await this.jetStream.run(({ requests }) => requests.streamInfo(this.stream.name), nothingIfNoMessage);
    return { first: info?.state.first_seq ?? 0, last: info?.state.last_seq ?? 0, created: info?.created ?? "" };
  }

  /**
   * The messages that match, oldest first, between two sequence numbers inclusive. Writing a key again moves it to the
   * end. So without `to`, the scan goes on until nothing follows, and misses no key that was there throughout.
   */
  async *scan(filter: string, from = 1, to = Number.POSITIVE_INFINITY): AsyncGenerator<ScannedMessage[]> {
    // Where matches are far apart, all ranges would only find the same one.
    for (let ranges = 1; from <= to; ) {
      const starts = Array.from({ length: ranges }, (_, index) => from + index * RANGE_LENGTH).filter((at) => at <= to);
      const read = await Promise.all(starts.map((at) => this.#range(filter, at, Math.min(at + RANGE_LENGTH - 1, to))));
      // A range that found the end may have missed what was written next, so those after it do not count.
      const ended = read.findIndex(({ next }) => next === undefined);
      const counted = ended < 0 ? read : read.slice(0, ended + 1);
      const page = counted.flatMap(({ found }) => found);
      if (page.length > 0) yield page;
      const next = counted.at(-1)?.next;
      if (next === undefined) return;
      ranges = page.length >= 2 * counted.length ? RANGES : 1;
      from = next;
    }
  }

  /** The matches in one range, and where the next may be, unless none follows. */
  async #range(filter: string, from: number, to: number): Promise<{ found: ScannedMessage[]; next?: number }> {
    const found: ScannedMessage[] = [];
    while (from <= to) {
      const message = await this.#firstFrom(filter, from);
      if (!message || message.sequence > to) return { found, next: message?.sequence };
      found.push(message);
      from = message.sequence + 1;
    }
    return { found, next: from };
  }

  async #firstFrom(filter: string, seq: number): Promise<ScannedMessage | undefined> {
    const { name, root } = this.stream;
    type Answer = { message: { subject: string; seq: number; data?: string } };
    const answer = await this.jetStream.run(
      ({ requests }) => requests.api<Answer>(`STREAM.MSG.GET.${name}`, { seq, next_by_subj: `${root}.${filter}` }),
      nothingIfNoMessage,
    );
    if (!answer) return undefined;
    const { subject, seq: sequence, data = "" } = answer.message;
    return { key: subject.slice(root.length + 1), sequence, data: Buffer.from(data, "base64") };
  }
}
