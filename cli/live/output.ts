// Prints values, JSON and tables. Text from agents may hold control characters, so it is escaped on its way to the
// terminal.
import { once } from "node:events";
import { inspect } from "node:util";
import { clipMiddle, harmless, padEnd, type Style, screenOf, widthOf } from "../../collector/report/text.js";
import { toJson } from "../../src/wire/json.js";

/** A table's cell: text, perhaps with a style. */
export type TableCell = string | [text: string, style: Style];

/** The most columns of a cell. It is wide enough that ids, which people copy, are never cut. */
const MAX_CELL = 600;

/** Writes a line to stdout, waiting for a slow reader. */
export function print(line: string): Promise<void> {
  return write(`${line}\n`);
}

async function write(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, "drain");
}

/** Writes one line of JSON, with the characters escaped that JSON allows and a terminal would obey. */
export function printJson(value: unknown): Promise<void> {
  return print(harmless(toJson(value)));
}

/**
 * As `printJson`, for an object with a list that comes in pages, none of them empty. `later` gives the fields that are
 * known only after the list.
 */
export async function printJsonList(fields: object, name: string, pages: AsyncIterable<unknown[]>, later = () => ({})) {
  const empty = harmless(toJson({ ...fields, [name]: [] }));
  // Nothing is written before the first page, so that a failure to read it leaves no broken JSON.
  let lead = empty.slice(0, -2);
  for await (const page of pages) {
    await write(lead + harmless(toJson(page)).slice(1, -1));
    lead = ",";
  }
  const rest = harmless(toJson(later())).slice(1);
  await print(`${lead === "," ? "" : lead}]${rest === "}" ? "" : ","}${rest}`);
}

/** Escapes everything that a terminal would act on, except line ends. */
export function harmlessLines(text: string): string {
  return text.split(/\r?\n/).map(harmless).join("\n");
}

/** A value for people to read: text as it is, anything else as Node shows it. */
export function shown(value: unknown, { oneLine = false } = {}): string {
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
  const layout = oneLine ? { breakLength: Number.POSITIVE_INFINITY, compact: true } : whole;
  const text = typeof value === "string" ? value : inspect(value, layout);
  return oneLine ? harmless(text) : harmlessLines(text);
}

/** Prints rows under their headings, in columns. Rows that continue a table need not be `headed` again. */
export async function printTable(headings: string[], rows: TableCell[][], headed = true): Promise<void> {
  const { paint } = screenOf();
  const cells = [headings.map((heading): TableCell => [heading, "dim"]), ...rows].map((row) =>
    row.map((cell) => {
      const [text, style] = typeof cell === "string" ? [cell, "plain" as const] : cell;
      return { text: clipMiddle(text, MAX_CELL), style };
    }),
  );
  const widths = headings.map((_, at) => cells.reduce((most, row) => Math.max(most, widthOf(row[at]?.text ?? "")), 0));
  for (const row of headed ? cells : cells.slice(1)) {
    const last = row.findLastIndex(({ text }) => text !== "");
    const padded = row.slice(0, last + 1).map(({ text, style }, at) => {
      return paint(style, at === last ? text : padEnd(text, widths[at] ?? 0));
    });
    await print(padded.join("  "));
  }
}
