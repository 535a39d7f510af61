// Splits a file into JSON values. It may be JSON Lines or indented JSON, and may be damaged in places.
import { decodedBytes } from "./decoding.js";
import { MAX_LINE_BYTES, splitLines } from "./lines.js";

/** A JSON value from a file, or what was wrong in its place, or the end of a file that stops in mid-line. */
export type Document = { line: number } & ({ value: unknown } | { problem: string } | { cutOff: true });

const TOO_LONG = `it is longer than ${MAX_LINE_BYTES / 2 ** 20} MiB`;

/** A line that looks like a whole record. */
const RECORD = /^\{\s*"(v|resource\w+)"\s*:.*\}$/s;

/** Where JSON.parse stopped. For an unexpected token it gives no position, but the text from ten characters before. */
function positionOf(message: string, text: string): number {
  const excerpt = /, \.\.\."(.*)"(?:\.\.\.)? is not valid JSON$/s.exec(message)?.[1];
  return excerpt ? text.indexOf(excerpt) + 10 : Number(/position (\d+)/.exec(message)?.[1] ?? 0);
}

function parse(text: string, line: number): Document {
  try {
    return { line, value: JSON.parse(text) };
  } catch (error) {
    const { message } = error as Error;
    const before = text.slice(0, positionOf(message, text));
    return { line: line + before.split("\n").length - 1, problem: `it is not JSON (${message})` };
  }
}

/** Gathers the lines of one JSON value that is spread over several. */
class MultilineValue {
  readonly #first: number;
  readonly #lines: string[] = [];
  #bytes = 0;
  #misses = 0;

  constructor(first: number) {
    this.#first = first;
  }

  /** Whether a line can begin one. */
  static opens(text: string): boolean {
    return /^(\[\s*\{?|\{(\s*"(resource\w+|data|result)"\s*:[\s[{]+)?)$/.test(text);
  }

  /** Takes a line, and gives the outcome once there is one. */
  add(text: string, indented: boolean): Document[] | undefined {
    const previous = this.#lines.at(-1);
    this.#lines.push(text);
    this.#bytes += text.length + 1;
    if (this.#bytes > MAX_LINE_BYTES) return [{ line: this.#first, problem: TOO_LONG }];
    if (indented || previous === undefined) return undefined;
    // A whole record where the value can't hold one means that the file is JSON Lines after all, with a damaged first
    // line.
    if (RECORD.test(text) && !/[[,:]$/.test(previous)) return this.end();
    // Try to parse at a closing bracket that is not indented, which is usually the last. If nothing is indented there
    // are many, so after three failures wait for the end of the file.
    if (!/^[\]}]$/.test(text) || ++this.#misses > 3) return undefined;
    const whole = parse(this.#lines.join("\n"), this.#first);
    return "value" in whole ? [whole] : undefined;
  }

  /** The value, or else its fault and the whole records among its lines. */
  end(): Document[] {
    const whole = parse(this.#lines.join("\n"), this.#first);
    if ("value" in whole) return [whole];
    const records = this.#lines.flatMap((text, index) => (RECORD.test(text) ? parse(text, this.#first + index) : []));
    return [records.length > 0 ? { ...whole, line: this.#first } : whole, ...records];
  }
}

/** The JSON values of a file: one a line, or indented over many lines, as `jq` and editors write them. */
export async function* documents(path: string): AsyncGenerator<Document> {
  let block: MultilineValue | undefined;
  let oneALine = false;
  for await (const { text: raw, garbled, number: line, ended } of splitLines(decodedBytes(path))) {
    if (raw === undefined) {
      yield { line, problem: TOO_LONG };
      continue;
    }
    // Files that were joined have byte-order marks inside, and a crash can leave a run of zeros.
    const text = raw.replace(/^[\s\0]+/, "").trimEnd();
    if (garbled && (ended || text.endsWith("}")))
      yield { line, problem: "it is not valid UTF-8; save the file as UTF-8" };
    if (!block && !oneALine && MultilineValue.opens(text)) block = new MultilineValue(line);
    if (block) {
      const outcome = block.add(text, /^[ \t]/.test(raw));
      if (outcome) block = undefined;
      yield* outcome ?? [];
    } else if (text !== "") {
      const document = parse(text, line);
      oneALine ||= "value" in document;
      if ("value" in document || ended) yield document;
      else if (text.includes("\r")) {
        // Lines that end in CR alone.
        for (const [index, part] of text.split("\r").entries()) if (part.trim()) yield parse(part, line + index);
      } else
        yield text.startsWith("{") && (line > 1 || /^\{"(v|resource\w+)"/.test(text))
          ? { line, cutOff: true }
          : document;
    }
  }
  yield* block?.end() ?? [];
}
