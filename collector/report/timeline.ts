// Draws the timeline of one trace as text.

import { textOf } from "../assembly/tree.js";
import { tokenTotals } from "../layout/model-calls.js";
import {
  flatten,
  type LogRow,
  lengthOf,
  phases,
  type Row,
  type SpanRow,
  type TimelinePhase,
  toRows,
} from "../layout/rows.js";
import { thrownAt } from "../layout/thrown-at.js";
import { counted, duration, logFields, processCount, remarks, trouble } from "../layout/wording.js";
import type { Trace, TraceLog } from "../model.js";
import { clip, clipMiddle, padEnd, type Screen, type Style, widthOf, wrap } from "./text.js";

/** How each phase of a bar is drawn. */
export const MARKS: Record<TimelinePhase["name"], string> = {
  transit: "─",
  start: "▪",
  mailbox: "░",
  queue: "▒",
  action: "■",
  commit: "▓",
  unfinished: "?",
};

/** How each level is coloured. */
export const LEVEL_STYLES: Record<TraceLog["level"], Style> = {
  trace: "dim",
  debug: "dim",
  info: "green",
  warn: "yellow",
  error: "red",
  fatal: "red",
};

const PROCESS_STYLES: Style[] = ["cyan", "magenta", "blue", "green", "yellow"];
const TIME = 9;
/** A commit that is faster than this had no state to write. */
const LEAST_WRITE_MS = 0.5;

/**
 * Chooses the rows to draw when there are too many: what failed, then the critical path, then the earliest, each with
 * its ancestors.
 */
function choose(rows: Row[], limit: number, total: number): Set<Row> {
  const rank = (row: Row) => {
    if (row.type === "log") return ["warn", "error", "fatal"].includes(row.log.level) ? 1 : 3;
    if (row.failed) return 0;
    const critical = [...row.span.critical, ...(row.server?.critical ?? [])];
    return 3 - critical.reduce((sum, [from, to]) => sum + to - from, 0) / (total || 1);
  };
  if (rows.length <= limit) return new Set(rows);
  const kept = new Set<Row>();
  for (const { row } of rows.map((row) => ({ row, rank: rank(row) })).sort((a, b) => a.rank - b.rank)) {
    const line: Row[] = [];
    for (let at: Row | undefined = row; at && !kept.has(at); at = at.parent) line.push(at);
    for (const at of line.reverse()) if (kept.size < limit) kept.add(at);
    if (kept.size >= limit) break;
  }
  return kept;
}

/** Draws one trace as a tree with bars. */
export class Timeline {
  /** The phases that were drawn, for a legend. */
  readonly drawn = new Set<TimelinePhase["name"]>();
  readonly #trace: Trace;
  readonly #screen: Screen;
  readonly #rows: Row[];
  readonly #hidden: number;
  /** The last child shown of each parent. */
  readonly #last = new Map<Row | undefined, Row>();
  readonly #columns: { name: number; process: number; split: number; bar: number };
  /** How many levels of branches fit before a span's name. */
  readonly #levels: number;

  constructor(trace: Trace, screen: Screen, limit: number) {
    this.#trace = trace;
    this.#screen = screen;
    const rows = flatten(toRows(trace));
    const kept = choose(rows, limit, trace.duration);
    this.#rows = rows.filter((row) => kept.has(row));
    this.#hidden = rows.length - kept.size;
    let longest = 16;
    for (const row of this.#rows) {
      this.#last.set(row.parent, row);
      if (row.type === "span") longest = Math.max(longest, row.depth * 3 + widthOf(clip(row.span.name, 60)) + 2);
    }
    const widest = trace.processes.reduce((most, { label }) => Math.max(most, widthOf(clip(label, 99))), 7);
    const process = Math.min(widest, Math.floor(screen.width / 5)) + 2;
    const split = screen.width >= 80 && trace.spans.some(({ call }) => call) ? TIME * 2 : 0;
    const free = screen.width - process - TIME - split - 2;
    const room = Math.ceil(free * 0.62);
    const name = Math.min(longest, room);
    this.#levels = Math.max(2, Math.floor((room - 12) / 3));
    this.#columns = { name, process, split, bar: free - name };
  }

  /** The heading, the column titles and the rows. */
  lines(): string[] {
    const { paint, width } = this.#screen;
    const { name, process, split, bar } = this.#columns;
    const total = duration(this.#trace.duration);
    const titles = ["total", ...(split ? ["transit", "action"] : [])].map((title) => title.padStart(TIME)).join("");
    const axis = bar > total.length + 3 ? `0 ${"·".repeat(bar - total.length - 3)} ${total}` : "";
    const more = `… and ${counted(this.#hidden, "more row")}; the failures and the slowest are above`;
    return [
      ...this.#heading(),
      "",
      paint("dim", `${" ".repeat(name + 2)}${padEnd("process", process - 2)}${titles}  ${axis}`.trimEnd()),
      ...this.#rows.flatMap((row) => (row.type === "span" ? this.#span(row) : this.#log(row))),
      ...(this.#hidden > 0 ? [paint("dim", clip(more, width))] : []),
    ];
  }

  #heading(): string[] {
    const { paint, width } = this.#screen;
    const { id, name, processes, spanCount, logCount, errorCount, age } = this.#trace;
    const title = clip(name, width - 2);
    const whole = this.#trace.spans.every(({ status }) => status !== "open");
    const mark = errorCount > 0 ? paint("red", "✗") : whole ? paint("green", "●") : paint("yellow", "○");
    const gap = width - 2 - widthOf(title) - `trace ${id}`.length;
    const length = age === undefined ? duration(this.#trace.duration) : `unfinished after ${duration(age)}`;
    const facts = [length, processCount(processes), counted(spanCount, "span")];
    if (logCount > 0) facts.push(counted(logCount, "log record"));
    for (const { label, skew } of processes) {
      if (Math.abs(skew) >= 1) facts.push(`clock of ${label} moved by ${skew > 0 ? "+" : ""}${duration(skew)}`);
    }
    return [
      `${mark} ${paint("bold", title)}${gap >= 2 ? " ".repeat(gap) + paint("dim", `trace ${id}`) : ""}`,
      ...(gap >= 2 ? [] : [paint("dim", `  trace ${id}`)]),
      ...[facts, tokenTotals(this.#trace)]
        .flatMap((words) => (words.length > 0 ? wrap(words.join(" · "), width - 2, 4) : []))
        .map((line) => `  ${paint("dim", line)}`),
    ];
  }

  /** The branches before a row, and those before the lines under it. Very deep rows show only their nearest. */
  #branches(row: Row): { own: string; under: string } {
    const isLast = (at: Row) => this.#last.get(at.parent) === at;
    const most = this.#levels + (row.type === "log" ? 1 : 0);
    let [stem, at] = ["", row.parent];
    for (let shown = 1; at?.parent && shown < most; shown++, at = at.parent) stem = (isLast(at) ? "   " : "│  ") + stem;
    if (at?.parent) stem = `…${stem.slice(1)}`;
    if (!row.parent) return { own: "", under: "" };
    return { own: stem + (isLast(row) ? "└─ " : "├─ "), under: stem + (isLast(row) ? "   " : "│  ") };
  }

  #style(process: number): Style {
    return PROCESS_STYLES[process % PROCESS_STYLES.length] ?? "dim";
  }

  #cell(time: number): number {
    const { bar } = this.#columns;
    return Math.max(0, Math.min(bar - 1, Math.floor((time / (this.#trace.duration || 1)) * bar)));
  }

  #bar(row: SpanRow): string {
    const cells: TimelinePhase["name"][] = [];
    const size = this.#trace.duration / this.#columns.bar;
    const all = phases(row);
    const [first, last] = [this.#cell(row.start), Math.max(this.#cell(row.start), this.#cell(row.end - size / 2))];
    for (let cell = first; cell <= last; cell++) {
      const middle = Math.min(Math.max((cell + 0.5) * size, row.start), row.end);
      cells.push(
        (all.findLast(({ start, end }) => start <= middle && middle <= end) ?? (all[0] as TimelinePhase)).name,
      );
    }
    // However short the work was, it shows.
    const work = all.at(-1) as TimelinePhase;
    if (!cells.includes(work.name)) cells[Math.max(0, Math.min(last, this.#cell(work.start)) - first)] = work.name;
    for (const name of cells) this.drawn.add(name);
    const style = row.failed ? "red" : this.#style(row.process);
    const marks = cells.map((name) => MARKS[name]).join("");
    return (
      " ".repeat(first) + marks.replace(/─+|[^─]+/g, (run) => this.#screen.paint(run[0] === "─" ? "dim" : style, run))
    );
  }

  #span(row: SpanRow): string[] {
    const { paint, width } = this.#screen;
    const { name, process, split } = this.#columns;
    const { span, server } = row;
    const { own, under } = this.#branches(row);
    const title = padEnd(clip(`${row.failed ? "✗ " : ""}${span.name}`, name - own.length), name - own.length);
    const where = padEnd(clipMiddle(this.#trace.processes[row.process]?.label ?? "?", process - 2), process - 2);
    const ended = (side = span) => side.status === "ok" || side.status === "error";
    const call = ended(server) ? span.call : undefined;
    const time = (ms: number | false | undefined) => (typeof ms === "number" ? duration(ms) : "").padStart(TIME);
    const times =
      time(ended() && lengthOf(row)) + (split ? paint("dim", time(ended() && call?.transit) + time(call?.action)) : "");
    const lines = [
      `${paint("dim", own)}${paint(row.failed ? "red" : "plain", title)}  ${paint(this.#style(row.process), where)}${times}  ${this.#bar(row)}`,
    ];

    const stem = under + (this.#last.has(row) ? "│  " : "   ");
    const note = (style: Style, text: string) => {
      for (const line of wrap(text, width - stem.length, 4)) lines.push(paint("dim", stem) + paint(style, line));
    };
    const details: string[] = [];
    const caller = this.#trace.processes[span.process];
    if (server && caller && span.process !== row.process && span.process !== row.parent?.process) {
      details.push(`from ${caller.label}`);
    }
    if (call && !split) details.push(`transit ${duration(call.transit)}`, `action ${duration(call.action)}`);
    if (call?.start) details.push(`${duration(call.start)} cold start`);
    if (call?.mailbox) details.push(`${duration(call.mailbox)} in the mailbox`);
    if (call?.queue) details.push(`${duration(call.queue)} in the queue`);
    if (call && call.commit >= LEAST_WRITE_MS) details.push(`${duration(call.commit)} to commit`);
    details.push(...remarks(row));
    const agent = textOf(span, "lyceum.agent.id");
    if (agent && !ended(server) && !row.failed) details.push(`agent ${agent}`);
    if (details.length > 0) note("dim", details.join(" · "));
    // The caller's error usually repeats the agent's.
    const troubles = [server, span].flatMap((side) => (side && trouble(side)) ?? []);
    if (troubles.length === 2 && server?.error?.message && server.error.message === span.error?.message) troubles.pop();
    for (const text of new Set(troubles)) note(row.failed ? "red" : "yellow", text);
    const place = thrownAt(row);
    if (place) note("dim", `thrown at ${place}`);
    return lines;
  }

  #log(row: LogRow): string[] {
    const { paint, width } = this.#screen;
    const { level, message } = row.log;
    const { label } = row;
    const style = label === level ? LEVEL_STYLES[level] : "blue";
    const { own, under } = this.#branches(row);
    const indent = own.length + label.length + 1;
    const lines = wrap(`${message} ${logFields(row.log)}`, width - indent, 6);
    let unspoken = wrap(message, 10_000, 1)[0]?.length ?? 0;
    return lines.map((line, index) => {
      const text = line.slice(0, Math.max(0, unspoken)) + paint("dim", line.slice(Math.max(0, unspoken)));
      unspoken -= line.length + 1;
      if (index > 0) return paint("dim", under) + " ".repeat(label.length + 1) + text;
      const gap = width - this.#columns.bar + this.#cell(row.start) - indent - widthOf(line);
      const dot = gap >= 2 ? " ".repeat(gap) + paint(style, "•") : "";
      return `${paint("dim", own)}${paint(style, label)} ${text}${dot}`;
    });
  }
}
