// Plots calls by when they began and how long they took, on a logarithmic scale.
import { duration } from "../layout/wording.js";
import type { LatencyPoint } from "../model.js";
import { clock, svg } from "./dom.js";
import { linkTo } from "./view.js";

const HEIGHT = 200;
const MARGIN = { left: 58, right: 14, top: 10, bottom: 26 };
const SHORTEST = 0.001;

/** A plot of at least one point, oldest first, that is `width` pixels wide. Each point is a link to its trace. */
export function latencyPlot(points: LatencyPoint[], width: number): SVGElement {
  const powers = points.map(({ ms }) => Math.log10(Math.max(ms, SHORTEST)));
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(low + 1, Math.ceil(Math.max(...powers)));
  const [first, last] = [points[0]?.time ?? 0, points.at(-1)?.time ?? 0];
  const [right, bottom] = [width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const xOf = (time: number) =>
    MARGIN.left + 8 + (right - MARGIN.left - 16) * (last > first ? (time - first) / (last - first) : 0.5);
  const yOf = (power: number) => bottom - ((bottom - MARGIN.top) * (power - low)) / (high - low);

  const grid = Array.from({ length: high - low + 1 }, (_, index) => low + index).flatMap((power) => [
    svg("line", { x1: MARGIN.left, x2: right, y1: yOf(power), y2: yOf(power) }),
    svg(
      "text",
      { x: MARGIN.left - 8, y: yOf(power) + 4, "text-anchor": "end" },
      duration(10 ** power).replace(/\.0+ /, " "),
    ),
  ]);
  const times = [
    svg("text", { x: MARGIN.left, y: HEIGHT - 6 }, clock(first).slice(0, -4)),
    svg("text", { x: right, y: HEIGHT - 6, "text-anchor": "end" }, clock(last).slice(0, -4)),
  ];
  const dots = points.map(({ traceId, spanId, time, ms, failed }, index) =>
    svg(
      "a",
      { href: linkTo(`trace/${traceId}`, { span: spanId }), class: failed && "failed" },
      svg("title", {}, `${duration(ms)}${failed ? ", failed," : ""} at ${clock(time)}`),
      svg("circle", { cx: xOf(time), cy: yOf(powers[index] as number), r: 4 }),
    ),
  );
  return svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, "aria-label": "Latency" }, ...grid, ...times, ...dots);
}
