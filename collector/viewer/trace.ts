// The page of one trace.
import { tokenTotals } from "../layout/model-calls.js";
import { CALL_PARTS, flatten, type Row, type SpanRow, toRows } from "../layout/rows.js";
import { counted, duration, processCount } from "../layout/wording.js";
import type { LiveTrace } from "../live-model.js";
import type { Trace } from "../model.js";
import { details } from "./details.js";
import { button, clock, el, empty, fill, visible } from "./dom.js";
import { Overview, type Window } from "./overview.js";
import { remember, type View } from "./view.js";
import { Waterfall } from "./waterfall.js";

/** Names a row in a way that survives the arrival of more of its trace. */
function keyOf(row: Row): string {
  if (row.type === "span") return row.span.id;
  return `${row.log.spanId}/${(row.parent?.children ?? []).indexOf(row)}/${row.log.message}`;
}

function textOf(row: Row): string {
  const sides = row.type === "log" ? [row.log] : [row.span, row.server ?? row.span];
  const words = sides.map((side) => [
    "name" in side ? [side.name, side.error] : side.message,
    Object.values(side.attributes),
  ]);
  return JSON.stringify(words).toLowerCase();
}

/** One trace: its processes, its waterfall, and the details of the selected row. */
export class TraceView implements View {
  readonly element = el("div", { class: "page" });
  readonly #id: string;
  readonly #back: string;
  readonly #heading = el("div", { class: "heading" });
  readonly #details = el("aside", { class: "details", "aria-label": "Details", tabindex: 0 });
  readonly #overview = new Overview((window) => this.#zoom(window));
  readonly #waterfall = new Waterfall(
    (row) => this.#select(row),
    (row) => this.#fold(row, !this.#folded.has(row.span.id)),
  );
  readonly #search = el("input", {
    type: "search",
    "aria-label": "Find in this trace",
    placeholder: "Find in this trace",
  });
  readonly #found = el("span", { class: "soft", role: "status" });
  readonly #critical = button("Critical path", { "aria-pressed": true }, () => this.#toggle(this.#critical));
  readonly #logs = button("Logs", { "aria-pressed": true }, () => this.#toggle(this.#logs));
  readonly #reset = button("Zoom out", { hidden: true }, () => this.#zoom(undefined));
  readonly #folded = new Set<string>();
  /** The span that the address named, until it arrives or the reader chooses another. */
  #wanted: string | null;
  #trace: Trace | undefined;
  #top: Row[] = [];
  #rows: Row[] = [];
  #selected: Row | undefined;
  #window: Window | undefined;

  constructor(id: string, span: string | null, back: string) {
    this.#id = id;
    this.#wanted = span;
    this.#back = back;
    this.#search.addEventListener("input", () => this.#find(0));
    this.#search.addEventListener("keydown", ({ key, shiftKey }) => key === "Enter" && this.#find(shiftKey ? -1 : 1));
  }

  source(): string {
    return `/api/traces/${encodeURIComponent(this.#id)}`;
  }

  show(data: unknown): void {
    const trace = data as Trace | undefined;
    if (!trace) {
      // A trace that was dropped for room stays on the screen of whoever is reading it.
      if (this.#trace) return;
      const why =
        "None of its spans has ended yet, or it was dropped to make room. This page shows it as soon as it comes. ";
      fill(this.element, empty("No such trace", why, el("a", { href: this.#back }, "All traces")));
      return;
    }
    const first = !this.#trace;
    // An unfinished trace comes again with each new age, which changes only the heading.
    if (trace.spanCount === this.#trace?.spanCount && trace.logCount === this.#trace.logCount) {
      return this.#head(trace, flatten(this.#top));
    }
    const key = this.#selected && keyOf(this.#selected);
    this.#trace = trace;
    this.#top = toRows(trace);
    const all = flatten(this.#top);
    const wanted = all.find((row) => row.type === "span" && [row.span.id, row.server?.id].includes(this.#wanted ?? ""));
    const message = this.#selected?.type === "log" && this.#selected.log.message;
    const same = all.find((row) => (row.type === "span" || row.log.message === message) && keyOf(row) === key);
    this.#selected = wanted ?? same ?? all[0];
    if (first) this.#assemble();
    this.#head(trace, all);
    this.#overview.show(trace);
    this.#overview.mark(this.#window);
    this.#list();
    if (wanted) this.#select(wanted);
    else if (this.#selected) fill(this.#details, details(this.#selected, trace));
    if (first) this.#waterfall.focus();
  }

  key(key: string): boolean {
    const row = this.#selected;
    const inDetails = this.#details.contains(document.activeElement);
    if (key === "Escape") location.hash = this.#back;
    else if (!row || (inDetails && key.length > 1)) return false;
    else if (key === "c" || key === "l") this.#toggle(key === "c" ? this.#critical : this.#logs);
    else if (key === "z") this.#zoomTo(row.type === "span" ? row : row.parent);
    else if (key === "0") this.#zoom(undefined);
    else if (key === "e")
      this.#next((each) => (each.type === "span" ? each.failed : /error|fatal/.test(each.log.level)), 1);
    else if (key === "ArrowLeft" && row.type === "span" && this.#isOpen(row)) this.#fold(row, true);
    else if (key === "ArrowLeft") this.#select(row.parent ?? row);
    else if (key === "ArrowRight") row.type === "span" && this.#fold(row, false);
    else {
      const { page } = this.#waterfall;
      const { length } = this.#rows;
      const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: length, Home: -length }[key];
      if (!step) return false;
      this.#select(this.#rows[Math.max(0, Math.min(length - 1, this.#rows.indexOf(row) + step))] ?? row);
      this.#waterfall.focus();
    }
    return true;
  }

  #assemble(): void {
    const copy = button("Copy link", {}, async () => {
      copy.textContent = await navigator.clipboard.writeText(location.href).then(
        () => "Copied",
        () => "Copy the address instead",
      );
      setTimeout(() => copy.replaceChildren("Copy link"), 1500);
    });
    const keys = [...CALL_PARTS, "critical"].map((name) =>
      el("span", {}, el("i", { class: name }), name === "critical" ? "critical path" : name),
    );
    const tools = el(
      "div",
      { class: "tools" },
      this.#found,
      this.#search,
      this.#reset,
      this.#critical,
      this.#logs,
      copy,
    );
    const chart = el(
      "div",
      { class: "chart" },
      this.#overview.element,
      this.#waterfall.element,
      el("footer", { class: "legend" }, ...keys),
    );
    fill(
      this.element,
      el("div", { class: "toolbar" }, this.#heading, tools),
      el("div", { class: "panes" }, chart, this.#details),
    );
  }

  #head(trace: LiveTrace, all: Row[]): void {
    const failures = all.filter((row) => row.type === "span" && row.failed).length;
    const facts = [
      trace.age === undefined ? duration(trace.duration) : `began ${duration(trace.age)} ago`,
      counted(trace.spanCount, "span"),
      counted(trace.logCount, "log record"),
      processCount(trace.processes),
      clock(trace.start),
    ];
    const tokens = tokenTotals(trace).join(" · ");
    const waits = new Set(
      trace.waits?.toSorted((a, b) => a.start - b.start).map(({ action, agent }) => `"${action}" of agent "${agent}"`),
    );
    const waiting = [...waits].join(", ");
    document.title = `${visible(trace.name)} · Lyceum`;
    fill(
      this.#heading,
      el(
        "h1",
        {},
        el("span", {}, trace.name),
        failures > 0 && el("span", { class: "badge" }, `${failures} failed`),
        trace.unfinished && el("span", { class: "badge warn" }, "unfinished"),
      ),
      el("p", { class: "soft" }, `${facts.join(" · ")} · `, el("code", {}, trace.id)),
      waiting && el("p", { class: "waits", title: waiting }, `It waits for ${waiting}.`),
      tokens && el("p", { class: "soft tokens", title: tokens }, tokens),
    );
  }

  /** Undefined for a row with nothing to fold. */
  #isOpen(row: SpanRow): boolean | undefined {
    const foldable = row.children.some(({ type }) => type === "span" || this.#logs.ariaPressed === "true");
    return foldable ? !this.#folded.has(row.span.id) : undefined;
  }

  #list(): void {
    const rows = flatten(this.#top, ({ span }) => !this.#folded.has(span.id));
    this.#rows = this.#logs.ariaPressed === "true" ? rows : rows.filter(({ type }) => type === "span");
    this.#draw();
  }

  #draw(): void {
    const trace = this.#trace as Trace;
    const window = this.#window ?? [0, trace.duration || 1];
    this.#waterfall.show({
      trace,
      rows: this.#rows,
      window,
      selected: this.#selected,
      isOpen: (row) => this.#isOpen(row),
    });
  }

  #select(row: Row): void {
    this.#selected = row;
    this.#wanted = null;
    for (let above = row.parent; above; above = above.parent) this.#folded.delete(above.span.id);
    if (row.type === "log") this.#logs.ariaPressed = "true";
    this.#list();
    this.#waterfall.reveal(row);
    fill(this.#details, details(row, this.#trace as Trace));
    const span = row.type === "span" ? row.span.id : row.parent?.span.id;
    remember(span ? { span } : {});
  }

  #fold(row: SpanRow, folded: boolean): void {
    if (folded) this.#folded.add(row.span.id);
    else this.#folded.delete(row.span.id);
    this.#select(row);
  }

  #toggle(control: HTMLButtonElement): void {
    control.ariaPressed = String(control.ariaPressed !== "true");
    this.element.classList.toggle("uncritical", this.#critical.ariaPressed !== "true");
    const row = this.#selected;
    if (control === this.#logs && row?.type === "log" && row.parent) this.#select(row.parent);
    else this.#list();
  }

  #zoomTo(row: SpanRow | undefined): void {
    const margin = row ? Math.max(0.005, (row.end - row.start) * 0.03) : 0;
    this.#zoom(row && [Math.max(0, row.start - margin), row.end + margin]);
  }

  #zoom(window: Window | undefined): void {
    this.#window = window && window[1] > window[0] ? window : undefined;
    this.#reset.hidden = !this.#window;
    this.#overview.mark(this.#window);
    this.#draw();
  }

  /** Selects the next match after the selected row (step 1), before it (-1), or from it on (0), going round. */
  #next(test: (row: Row) => boolean, step: number): { at: number; of: number } {
    const all = flatten(this.#top);
    const here = all.indexOf(this.#selected as Row);
    const matches = all.flatMap((row, index) => (test(row) ? [index] : []));
    const nearest =
      step < 0 ? matches.findLastIndex((index) => index < here) : matches.findIndex((index) => index >= here + step);
    const at = nearest >= 0 ? nearest : step < 0 ? matches.length - 1 : 0;
    const row = all[matches[at] ?? -1];
    if (row) this.#select(row);
    return { at, of: matches.length };
  }

  #find(step: number): void {
    const wanted = JSON.stringify(this.#search.value.toLowerCase()).slice(1, -1);
    const found = wanted && this.#next((row) => textOf(row).includes(wanted), step);
    this.#found.textContent = found && (found.of > 0 ? `${found.at + 1} of ${found.of}` : "No match");
  }
}
