// The strip above a trace's waterfall, which shows when each process was busy and is used to zoom.
import type { Trace } from "../model.js";
import { el, fill, hue } from "./dom.js";

/** A stretch of a trace's time. */
export type Window = [from: number, to: number];

/** Where a stretch lies in a window, as the CSS variables that place a bar. */
export function placed(start: number, end: number, [from, to]: Window): Record<string, number> {
  const share = (time: number) => Math.max(-0.01, Math.min(1.01, (time - from) / (to - from)));
  return { "--from": share(start), "--size": share(end) - share(start) };
}

const MOST_LANES = 24;

/** Joins stretches that touch or nearly do, so that a lane has a few hundred marks at most. */
function merged(stretches: Window[], gap: number): Window[] {
  const joined: Window[] = [];
  for (const [from, to] of stretches.sort((a, b) => a[0] - b[0])) {
    const last = joined.at(-1);
    if (last && from - last[1] <= gap) last[1] = Math.max(last[1], to);
    else joined.push([from, to]);
  }
  return joined;
}

/** A lane for each process, showing when it had a span open. Dragging across it chooses a window. */
export class Overview {
  readonly element = el("div", { class: "overview" });
  readonly #names = el("ul", { "aria-label": "Processes" });
  readonly #lanes = el("div", { class: "lanes", title: "Drag to zoom, click to zoom out" });
  readonly #lens = el("div", { class: "lens", hidden: true });
  #whole: Window = [0, 1];

  constructor(onZoom: (window: Window | undefined) => void) {
    this.element.append(this.#names, this.#lanes);
    let anchor: { x: number; time: number } | undefined;
    const timeAt = ({ clientX }: PointerEvent) => {
      const { left, width } = this.#lanes.getBoundingClientRect();
      return Math.max(0, Math.min(1, (clientX - left) / width)) * this.#whole[1];
    };
    const chosen = (event: PointerEvent): Window | undefined =>
      anchor && Math.abs(event.clientX - anchor.x) > 3
        ? [Math.min(anchor.time, timeAt(event)), Math.max(anchor.time, timeAt(event))]
        : undefined;
    this.#lanes.addEventListener("pointerdown", (event) => {
      anchor = { x: event.clientX, time: timeAt(event) };
      this.#lanes.setPointerCapture(event.pointerId);
    });
    this.#lanes.addEventListener("pointermove", (event) => anchor && this.mark(chosen(event)));
    this.#lanes.addEventListener("pointerup", (event) => {
      if (anchor) onZoom(chosen(event));
      anchor = undefined;
    });
  }

  show({ processes, spans, duration }: Trace): void {
    this.#whole = [0, duration || 1];
    const shown = processes.slice(0, MOST_LANES);
    const lanes = shown.map((_, index) => {
      const own = spans.filter(({ process }) => process === index);
      const marks = (name: string, stretches: Window[]) =>
        merged(stretches, duration / 600).map(([from, to]) =>
          el("i", { class: name, ...placed(from, to, this.#whole) }),
        );
      const stretches = (chosen: typeof own) => chosen.map(({ start, duration }): Window => [start, start + duration]);
      return el(
        "div",
        { class: "lane", "--hue": hue(index) },
        ...marks("open", stretches(own)),
        ...marks(
          "busy",
          own.flatMap(({ critical }) => critical),
        ),
      );
    });
    fill(this.#lanes, ...lanes, this.#lens);
    const names = shown.map(({ label }, index) => {
      // A caller's span names the agent that it called, which may live elsewhere.
      const served = spans.filter(
        ({ process, kind }) => process === index && (kind === "server" || kind === "consumer"),
      );
      const types = new Set(served.map(({ attributes }) => attributes["lyceum.agent.type"]).filter(Boolean));
      return el(
        "li",
        { "--hue": hue(index) },
        el("span", { class: "process" }, label),
        el("span", { class: "soft" }, [...types].join(", ")),
      );
    });
    fill(this.#names, ...names);
  }

  /** Shows which window is chosen. */
  mark(window: Window | undefined): void {
    this.#lens.hidden = !window;
    for (const [name, value] of Object.entries(window ? placed(...window, this.#whole) : {})) {
      this.#lens.style.setProperty(name, String(value));
    }
  }
}
