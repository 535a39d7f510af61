import { decodedBytes } from "./decoding.js";
import { MAX_LINE_BYTES, splitLines } from "./lines.js";

/** A JSON value from a file, or what was wrong in its place, or the end of a file that stops in mid-line. */
export type Document = { line: number } & ({ value: unknown } | { problem: string } | { cutOff: true });

const TOO_LONG = `it is longer than ${MAX_LINE_BYTES / 2 ** 20} MiB`;

function parse(text: string, line: number): Document {
  try {
    return { line, value: JSON.parse(text) };
  } catch (error) {
    const { message } = error as Error;
    const before = text.slice(0, Number(/position (\d+)/.exec(message)?.[1] ?? 0));
    return { line: line + before.split("\n").length - 1, problem: `it is not JSON (${message})` };
  }
}

/** The JSON values of a file: one a line, or indented over many lines, as `jq` and editors write them. */
export async function* documents(path: string): AsyncGenerator<Document> {
  let block: { line: number; lines: string[]; bytes: number } | undefined;
  let oneALine = false;
  for await (const { text: raw, garbled, number: line, length, ended } of splitLines(decodedBytes(path))) {
    // Files that were joined have byte-order marks inside, and a crash can leave zeros at the end.
    const text = raw?.replace(/^[\s\0]+/, "").trimEnd();
    if (garbled && ended) yield { line, problem: "it is not valid UTF-8, so some characters are wrong" };
    if (text === undefined) yield { line, problem: TOO_LONG };
    else if (block) {
      block.bytes += length + 1;
      if (block.bytes > MAX_LINE_BYTES) return yield { line: block.line, problem: TOO_LONG };
      block.lines.push(text);
      const closed = /^[\]}]\s*$/.test(raw as string) && parse(block.lines.join("\n"), block.line);
      if (closed && "value" in closed) {
        block = undefined;
        yield closed;
      }
    } else if (text !== "") {
      const document = parse(text, line);
      if ("value" in document) {
        oneALine = true;
        yield document;
      } else if (!oneALine && /^(\[\s*\{?|\{(\s*"resource\w+"\s*:\s*\[\s*\{?)?)$/.test(text)) {
        block = { line, lines: [text], bytes: length };
      } else if (!ended && text.includes("\r")) {
        // Lines that end in CR alone.
        for (const [index, part] of text.split("\r").entries()) if (part.trim()) yield parse(part, line + index);
      } else yield !ended && text.startsWith("{") ? { line, cutOff: true } : document;
    }
  }
  if (!block) return;
  const whole = parse(block.lines.join("\n"), block.line);
  const rest = block.lines.slice(1).map((text, index) => text && parse(text, block.line + index + 1));
  // A JSON Lines file whose first line is damaged can look like the start of a document.
  if ("value" in whole || !rest.every((each) => each === "" || "value" in each)) return yield whole;
  yield parse(block.lines[0] as string, block.line);
  for (const each of rest) if (each) yield each;
}
