// Draws the rows of a trace, each with a bar along a time axis.
import { modelRemarks } from "../layout/model-calls.js";
import { type LogRow, lengthOf, phases, type Row, type SpanRow } from "../layout/rows.js";
import { thrownAt } from "../layout/thrown-at.js";
import { callRemarks, duration, logFields, trouble } from "../layout/wording.js";
import type { Trace } from "../model.js";
import { type Child, el, fill, hue } from "./dom.js";
import { placed, type Window } from "./overview.js";

/** The height of a row in pixels, as in the style sheet. */
const ROW = 28;
const MARGIN = 8;

/** What the waterfall draws. */
export interface WaterfallState {
  trace: Trace;
  rows: Row[];
  window: Window;
  selected: Row | undefined;
  isOpen(row: SpanRow): boolean | undefined;
}

/** Round times across a window. */
function ticks([from, to]: Window): number[] {
  const power = 10 ** Math.floor(Math.log10((to - from) / 6));
  const step = ([1, 2, 5].find((factor) => factor * power >= (to - from) / 6) ?? 10) * power;
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => (first + index) * step);
}

function spanCells(
  row: SpanRow,
  { trace, window, isOpen }: WaterfallState,
): [name: Child[], process: Child, time: string, bar: Child[]] {
  const { span, server } = row;
  const problem = (server && trouble(server)) ?? trouble(span);
  const open = isOpen(row);
  const place = thrownAt(row);
  const visible = (start: number, end: number) => end >= window[0] && start <= window[1];
  const critical = [...span.critical, ...(server?.critical ?? [])].filter(([start, end]) => visible(start, end));
  // Of very many stretches, only those wide enough to see.
  const marks = critical.filter(
    ([start, end]) => critical.length < 200 || end - start > (window[1] - window[0]) / 1000,
  );
  return [
    [
      el("span", { class: `fold${open === undefined ? " leaf" : ""}`, "aria-hidden": true }),
      el("span", { class: "text" }, span.name),
      problem &&
        el(
          "span",
          { class: "badge", title: problem },
          span.error?.type ??
            server?.error?.type ??
            (span.status === "lost" ? "lost" : row.failed ? "failed" : "no end"),
        ),
      el("span", { class: "remarks" }, [...(place ? [`at ${place}`] : []), ...callRemarks(row)].join(" · ")),
    ],
    el("span", { class: "process" }, trace.processes[row.process]?.label ?? "unknown"),
    span.status === "open" || span.status === "lost" ? "" : duration(lengthOf(row)),
    [
      ...phases(row)
        .filter(({ start, end }) => visible(start, end))
        .map(({ name, start, end }) =>
          el("i", {
            class: name,
            title: `${name} ${duration(name === "transit" ? (span.call?.transit ?? end - start) : end - start)}`,
            ...placed(start, end, window),
          }),
        ),
      ...marks.map(([start, end]) => el("i", { class: "critical", ...placed(start, end, window) })),
      usageLabel(row, window),
    ],
  ];
}

/** A row's model and tokens. They stand on the freer side of its bar, since the column of names would cut them off. */
function usageLabel(row: SpanRow, window: Window): Child {
  const text = modelRemarks(row).join(" · ");
  if (!text) return undefined;
  const [from, to] = window;
  const share = (time: number) => Math.min(1, Math.max(0, time / (to - from) || 0));
  const [before, after] = [share(row.span.start - from), share(to - row.span.start - lengthOf(row))];
  const side = before > after ? "before" : "after";
  return el("div", { class: `usage ${side}`, "--free": Math.max(before, after) }, el("span", {}, text));
}

function logCells({ log, label }: LogRow, { window }: WaterfallState): Child[] {
  const text = [
    el("span", { class: `level ${label}` }, label),
    el(
      "span",
      { class: "text" },
      log.message.slice(0, 500),
      " ",
      el("span", { class: "fields" }, logFields(log).slice(0, 500)),
    ),
  ];
  const inside = log.time >= window[0] && log.time <= window[1];
  const dot = inside && el("i", { class: `dot ${label}`, ...placed(log.time, log.time, window) });
  return [el("div", { class: "name" }, ...text), el("div", { class: "track" }, dot)];
}

/** The rows of a trace with their bars. Only the rows in sight exist in the page, so its size does not matter. */
export class Waterfall {
  readonly element = el("div", { class: "waterfall" });
  readonly #ruler = el("div", { class: "track" });
  readonly #grid = el("div", { class: "grid", "aria-hidden": true });
  readonly #tree = el("div", { class: "tree", role: "tree", "aria-label": "Spans and log records", tabindex: 0 });
  readonly #sheet = el("div", { class: "sheet", role: "none" });
  #state: WaterfallState | undefined;

  constructor(onSelect: (row: Row) => void, onFold: (row: SpanRow) => void) {
    const titles = [
      el("div", { class: "name" }, "Span"),
      el("div", {}, "Process"),
      el("div", { class: "number" }, "Time"),
    ];
    this.#tree.append(this.#sheet);
    this.element.append(
      el("div", { class: "ruler" }, ...titles, this.#ruler),
      el("div", { class: "body" }, this.#grid, this.#tree),
    );
    this.#tree.addEventListener("scroll", () => this.#draw(), { passive: true });
    new ResizeObserver(() => this.#draw()).observe(this.#tree);
    this.#tree.addEventListener("click", ({ target }) => {
      const row = this.#state?.rows[Number((target as Element).closest<HTMLElement>(".row")?.dataset.index)];
      if (row?.type === "span" && (target as Element).matches(".fold")) onFold(row);
      else if (row) onSelect(row);
    });
  }

  show(state: WaterfallState): void {
    this.#state = state;
    const times = ticks(state.window).map((time) => ({ time, at: placed(time, time, state.window) }));
    // Zoomed far in, whole times would all read the same, so all but the first are given from the first.
    const first = times[0]?.time ?? 0;
    const label = (time: number) =>
      time > first && first > (state.window[1] - first) * 10 ? `+${duration(time - first)}` : duration(time);
    fill(
      this.#ruler,
      ...times
        .filter(({ at }) => (at["--from"] as number) < 0.93)
        .map(({ time, at }) => el("span", at, label(time).replace(/\.0+ |(\.\d)0 /, "$1 "))),
    );
    fill(this.#grid, ...times.map(({ at }) => el("i", at)));
    this.#sheet.style.height = `${state.rows.length * ROW}px`;
    this.#draw();
  }

  /** Scrolls a row into sight. */
  reveal(row: Row): void {
    const top = (this.#state?.rows.indexOf(row) ?? 0) * ROW;
    const { scrollTop, clientHeight } = this.#tree;
    const far = top < scrollTop - clientHeight || top > scrollTop + clientHeight * 2;
    this.#tree.scrollTop = far ? top - clientHeight / 3 : Math.min(top, Math.max(scrollTop, top + ROW - clientHeight));
    this.#draw();
  }

  focus(): void {
    this.#tree.focus({ preventScroll: true });
  }

  /** How many rows are in sight. */
  get page(): number {
    return Math.max(1, Math.floor(this.#tree.clientHeight / ROW));
  }

  #draw(): void {
    const state = this.#state;
    if (!state) return;
    const first = Math.max(0, Math.floor(this.#tree.scrollTop / ROW) - MARGIN);
    const rows = state.rows.slice(first, first + this.page + MARGIN * 2);
    // In a very deep chain, indentation counts from the shallowest row in sight.
    const base = Math.max(0, Math.min(...rows.map(({ depth }) => depth)) - 4);
    fill(this.#sheet, ...rows.map((row, index) => this.#row(row, first + index, base, state)));
    this.#tree.setAttribute("aria-activedescendant", this.#sheet.querySelector("[aria-selected=true]")?.id ?? "");
    this.element.style.setProperty("--gutter", `${this.#tree.offsetWidth - this.#tree.clientWidth}px`);
  }

  #row(row: Row, index: number, base: number, state: WaterfallState): HTMLElement {
    const attributes = {
      id: `row-${index}`,
      role: "treeitem",
      "data-index": index,
      "aria-level": row.depth + 1,
      "aria-selected": row === state.selected,
      "--top": `${index * ROW}px`,
      "--depth": Math.min(row.depth - base, 12),
    };
    if (row.type === "log") return el("div", { ...attributes, class: "row log" }, ...logCells(row, state));
    const [name, process, time, bar] = spanCells(row, state);
    return el(
      "div",
      {
        ...attributes,
        class: `row${row.failed ? " failed" : ""}`,
        "aria-expanded": state.isOpen(row),
        "--hue": hue(row.process),
      },
      el("div", { class: "name" }, ...name),
      el("div", {}, process),
      el("div", { class: "number" }, time),
      el("div", { class: "track" }, ...bar),
    );
  }
}
