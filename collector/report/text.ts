// Measures, cuts and colours text for a terminal. Text is "harmless" once everything that a terminal would act on is
// taken out of it.

/** Text with no control character, escape sequence or change of direction left to act on a terminal. */
export function harmless(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Cs}]/gu, (char) => {
    if (char === "\n") return "\\n";
    return char === "\t" ? " " : `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

const NARROW = /^[\x20-\x7e\xa0-\xac\xae-\xff\u2500-\u259f…•]*$/;
const WIDE =
  /\p{Emoji_Presentation}|\ufe0f|[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff01-\uff60\uffe0-\uffe6\u{20000}-\u{3fffd}]/u;
const segmenter = new Intl.Segmenter("en");

function* glyphs(text: string): Generator<[glyph: string, width: number]> {
  if (NARROW.test(text)) for (const char of text) yield [char, 1];
  else for (const { segment } of segmenter.segment(text)) yield [segment, WIDE.test(segment) ? 2 : 1];
}

/** How many columns harmless text takes. */
export function widthOf(text: string): number {
  if (NARROW.test(text)) return text.length;
  let width = 0;
  for (const [, size] of glyphs(text)) width += size;
  return width;
}

/** The longest start of harmless text that fits. */
function head(text: string, width: number): string {
  let [kept, used] = ["", 0];
  for (const [glyph, size] of glyphs(text.slice(0, Math.max(0, width) * 16))) {
    used += size;
    if (used > width) break;
    kept += glyph;
  }
  return kept;
}

/** Any text made harmless and cut to a width. */
export function clip(text: string, width: number): string {
  const safe = harmless(text.slice(0, Math.max(1, width) * 16));
  return widthOf(safe) <= width ? safe : width < 1 ? "" : `${head(safe, width - 1)}…`;
}

/** Like `clip`, but cut in the middle, for names that differ at their ends. */
export function clipMiddle(text: string, width: number): string {
  const whole = clip(text, width + 1);
  if (widthOf(whole) <= width) return whole;
  const tail = clip([...text.slice(-width)].slice(-Math.floor(width / 2)).join(""), Math.floor(width / 2));
  return `${head(whole, width - widthOf(tail) - 1)}…${tail}`;
}

/** Any text made harmless and broken into at most `most` lines, at its own line ends and at spaces where it can be. */
export function wrap(text: string, width: number, most: number): string[] {
  const lines: string[] = [];
  const pending = text
    .slice(0, width * most * 16)
    .trimEnd()
    .split(/\r?\n/)
    .map(harmless);
  while (pending.length > 0 && lines.length < most - 1) {
    const rest = pending.shift() as string;
    let line = head(rest, width) || rest.slice(0, 1);
    if (line.length < rest.length) {
      const space = rest.lastIndexOf(" ", line.length);
      if (space > line.length / 3) line = line.slice(0, space);
      pending.unshift(rest.slice(line.length).trimStart());
    }
    lines.push(line);
  }
  return pending.length > 0 ? [...lines, clip(pending.join(" "), width)] : lines;
}

/** Harmless text with spaces after it, up to a width. */
export function padEnd(text: string, width: number): string {
  return text + " ".repeat(Math.max(0, width - widthOf(text)));
}

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, magenta: 35, cyan: 36, plain: 0 };

/** A colour or a weight of text. */
export type Style = keyof typeof CODES;

/** Where a report goes: how wide it may be, and how to colour text there. */
export interface Screen {
  width: number;
  paint(style: Style, text: string): string;
}

/** The width and the colours of standard output, unless the options give others. */
export function screenOf({ width, color }: { width?: number; color?: boolean } = {}): Screen {
  const { stdout, env } = process;
  const coloured = color ?? (stdout.isTTY && !env.NO_COLOR && env.TERM !== "dumb");
  return {
    width: Math.max(40, Math.floor(width ?? Math.min(160, (stdout.isTTY && stdout.columns) || 100))),
    paint: (style, text) =>
      coloured && style !== "plain" && text.trim() ? `\x1b[${CODES[style]}m${text}\x1b[0m` : text,
  };
}
