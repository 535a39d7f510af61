// The terminal report: chooses which traces to draw, and sums up the rest.

import { percentile } from "../assembly/agent-map.js";
import { groupBy } from "../assembly/tree.js";
import { counted, duration, logFields } from "../layout/wording.js";
import type { Trace, TraceSummary } from "../model.js";
import type { TraceStore } from "../store/trace-store.js";
import { clip, padEnd, type Screen, screenOf, widthOf, wrap } from "./text.js";
import { LEVEL_STYLES, MARKS, Timeline } from "./timeline.js";

/** What a terminal report shows, and how. */
export interface ReportOptions {
  /** Draws only the traces with these ids, and leaves no row out. */
  traces?: string[];
  /** Draws every trace and log record, however many there are. */
  all?: boolean;
  /** In columns. By default the terminal's, or 100 when standard output is not a terminal. */
  width?: number;
  /** By default, only when standard output is a terminal and `NO_COLOR` is not set. */
  color?: boolean;
}

const LIMITS = { traces: 8, names: 15, slowest: 3, failed: 3, unfinished: 3, rows: 120, looseLogs: 50 };
const UNLIMITED = Number.POSITIVE_INFINITY;

function section(title: string, { paint, width }: Screen): string {
  const text = clip(title, width - 4);
  return `${paint("bold", text)} ${paint("dim", "─".repeat(width - widthOf(text) - 1))}`;
}

/** A table of the traces by name, with those that took the most time first. */
function overview(traces: TraceSummary[], { paint, width }: Screen): string[] {
  const groups = [...groupBy(traces, ({ name }) => name)]
    .map(([name, group]) => {
      const times = group.map((trace) => trace.age ?? trace.duration).sort((a, b) => a - b);
      const at = (share: number) => duration(percentile(times, share));
      const failed = group.filter(({ errorCount }) => errorCount > 0).length;
      const cells = [
        group.length.toLocaleString("en-US"),
        failed ? failed.toLocaleString("en-US") : "",
        at(0.5),
        at(0.95),
        at(1),
      ];
      return { name, cells, total: times.reduce((sum, time) => sum + time, 0) };
    })
    .sort((a, b) => b.total - a.total);
  const shown = groups.slice(0, LIMITS.names);
  const columns = width >= 70 ? 5 : 3;
  const first = Math.min(width - columns * 9, Math.max(...shown.map(({ name }) => widthOf(clip(name, width)))) + 2);
  const row = (cells: string[]) => cells.slice(0, columns).map((cell) => cell.padStart(9));
  return [
    paint("dim", " ".repeat(first) + row(["traces", "failed", "median", "p95", "slowest"]).join("")),
    ...shown.map(({ name, cells }) => {
      const painted = row(cells).map((cell, index) => paint(index === 1 ? "red" : "plain", cell));
      return padEnd(clip(name, first - 1), first) + painted.join("");
    }),
    ...(groups.length > shown.length
      ? [paint("dim", `… and ${counted(groups.length - shown.length, "more name")}`)]
      : []),
  ];
}

/** A line for each name that has unfinished traces, which are in order of start. */
function unfinishedNotes(unfinished: TraceSummary[], { paint, width }: Screen): string[] {
  return [...groupBy(unfinished, ({ name }) => name)].slice(0, LIMITS.names).map(([name, group]) => {
    const facts = `${group.length.toLocaleString("en-US")} unfinished, the oldest after ${duration(group[0]?.age ?? 0)}`;
    return paint("yellow", clip(`○ ${clip(name, Math.max(8, width - facts.length - 4))}: ${facts}`, width));
  });
}

function looseLogs(store: TraceStore, limit: number, screen: Screen): string[] {
  const { paint, width } = screen;
  const { logs, processes, total } = store.looseLogs(limit);
  if (total === 0) return [];
  const lines = logs.flatMap((log) => {
    const { time, level, message, process } = log;
    const clock = new Date(time).toISOString().slice(11, 23);
    const agent = ["warn", "error", "fatal"].includes(level) ? log.attributes["lyceum.agent.id"] : undefined;
    const about = typeof agent === "string" ? ` [${agent}]` : "";
    const text = wrap(`${processes[process]?.label}${about}: ${message} ${logFields(log)}`, width - 19, 6);
    const lead = `${paint("dim", clock)} ${paint(LEVEL_STYLES[level], level.padEnd(5))} `;
    return text.map((line, index) => (index === 0 ? lead : " ".repeat(19)) + line);
  });
  const part = total > logs.length ? `the last ${logs.length} of ${total.toLocaleString("en-US")}, ` : "";
  return [section(`Log records outside any trace (${part}UTC)`, screen), ...lines];
}

/** Whether a trace tells only that agents started or stopped, and that all went well. */
function isRoutine({ id, name, errorCount, unfinished }: TraceSummary, store: TraceStore): boolean {
  const lifecycle = /^(launch|activate|start|restart|stop) /;
  if (errorCount > 0 || unfinished || !lifecycle.test(name)) return false;
  const { spans = [], logs = [] } = store.trace(id) ?? {};
  return (
    spans.every((span) => lifecycle.test(span.name) && "lyceum.agent.id" in span.attributes) &&
    logs.every(({ level, message }) => level === "debug" && /^Agent (started|stopped)$/.test(message))
  );
}

function routineNote(traces: TraceSummary[]): string {
  const groups = [...groupBy(traces, ({ name }) => name)].map(([name, group]) => {
    const longest = duration(group.reduce((most, trace) => Math.max(most, trace.duration), 0));
    return group.length === 1 ? `${name} ${longest}` : `${name} ×${group.length} up to ${longest}`;
  });
  return `Left out unless you add --all: ${groups.join(" · ")}`;
}

/** The first few of some traces, chosen so that each name comes once before any comes twice. */
function varied(traces: TraceSummary[], most: number): TraceSummary[] {
  const firsts = [...groupBy(traces, ({ name }) => name).values()].map((group) => group[0] as TraceSummary);
  return [...new Set([...firsts.slice(0, most), ...traces.slice(0, most)])].slice(0, most);
}

/** The text of the terminal report: a few traces in full, or of many a summary, the slowest, the failed and the unfinished. */
export function report(store: TraceStore, options: ReportOptions = {}): string {
  const screen = screenOf(options);
  const blocks: string[][] = [];
  const marks = new Set<keyof typeof MARKS>();
  const whole = options.all || options.traces !== undefined;
  const say = (text: string) => blocks.push(wrap(text, screen.width, 5).map((line) => screen.paint("dim", line)));
  const draw = (ids: string[]) => {
    for (const trace of ids.flatMap((id): Trace | [] => store.trace(id) ?? [])) {
      const timeline = new Timeline(trace, screen, whole ? UNLIMITED : LIMITS.rows);
      blocks.push(timeline.lines());
      for (const name of timeline.drawn) marks.add(name);
    }
  };
  const idsOf = (traces: TraceSummary[]) => traces.map(({ id }) => id);
  const drawSome = (title: string, some: TraceSummary[], count: number) => {
    const part = count > some.length ? ` (${some.length} of ${count.toLocaleString("en-US")})` : "";
    if (count > 0) blocks.push([section(title + part, screen)]);
    draw(idsOf(some));
  };

  const held = options.traces ? [] : store.list({ order: "oldest" }).traces;
  const routine = new Set(whole ? [] : held.filter((trace) => isRoutine(trace, store)));
  if (routine.size === held.length) routine.clear();
  const traces = held.filter((trace) => !routine.has(trace));
  if (whole || traces.length <= LIMITS.traces) draw(options.traces ?? idsOf(traces));
  else {
    const spans = traces.reduce((sum, { spanCount }) => sum + spanCount, 0);
    const logs = traces.reduce((sum, { logCount }) => sum + logCount, 0);
    const title = [counted(traces.length, "trace"), counted(spans, "span"), counted(logs, "log record")].join(" · ");
    const unfinished = traces.filter((trace) => trace.unfinished);
    const ended = traces.filter((trace) => !trace.unfinished);
    blocks.push([section(title, screen), ...overview(traces, screen), ...unfinishedNotes(unfinished, screen)]);
    const failed = ended.filter(({ errorCount }) => errorCount > 0);
    const shown = varied(failed, LIMITS.failed);
    const slowest = ended.toSorted((a, b) => b.duration - a.duration).slice(0, LIMITS.slowest);
    const others = idsOf(slowest).filter((id) => !idsOf(shown).includes(id));
    if (others.length > 0)
      blocks.push([section(others.length < slowest.length ? "Slowest of the rest" : "Slowest", screen)]);
    draw(others);
    drawSome("Failed", shown, failed.length);
    drawSome("Unfinished", varied(unfinished, LIMITS.unfinished), unfinished.length);
  }
  const legend = Object.entries(MARKS).filter(([name]) => marks.has(name as keyof typeof MARKS));
  if (legend.length > 1) say(legend.map(([name, mark]) => `${mark} ${name}`).join("   "));
  if (routine.size > 0) say(routineNote([...routine]));
  if (!options.traces) {
    blocks.push(looseLogs(store, options.all ? UNLIMITED : LIMITS.looseLogs, screen));
    const dropped = store.held.droppedTraces;
    if (dropped > 0) say(`${counted(dropped, "older trace")} did not fit in the store and went unreported.`);
  }
  const filled = blocks.filter((block) => block.length > 0);
  return filled.map((block) => block.join("\n")).join("\n\n") || "No spans or log records were received.";
}
