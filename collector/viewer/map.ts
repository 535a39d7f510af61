// The page that draws which agents call which.
import { counted, duration, rateText } from "../layout/wording.js";
import type { AgentMap } from "../model.js";
import { el, empty, fill, hue, svg, table } from "./dom.js";
import { filterBar } from "./filters.js";
import { BOX, LABEL, layOut, type Point, placeLabels } from "./map-layout.js";
import { linkTo, type View } from "./view.js";

type Edge = AgentMap["edges"][number];

/** The busiest edges are drawn. The table has the rest. */
const [DRAWN, LISTED] = [60, 500];

/**
 * A rate of calls. It is taken over at least a second, so that one call of a millisecond does not show as a thousand a
 * second.
 */
function rate({ calls }: Edge, { window }: AgentMap): string {
  return rateText(calls / Math.max(1, window / 1000));
}

const TROUBLE_HUES = { failing: "var(--bad)", stuck: "var(--warn)" };

/** How an edge is marked. What hangs now matters more than what has failed. */
function markOf({ waiting, errors }: Edge): "waiting" | "failed" | undefined {
  return waiting ? "waiting" : errors ? "failed" : undefined;
}

type Cubic = [number, number, number, number];

/** Points on a Bézier curve, from its middle outwards. */
function spotsOn(xs: Cubic, ys: Cubic): Point[] {
  const at = ([a, b, c, d]: Cubic, t: number) =>
    a * (1 - t) ** 3 + 3 * t * (1 - t) * (b * (1 - t) + c * t) + d * t ** 3;
  return [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.2, 0.8].map((t) => ({ x: at(xs, t), y: at(ys, t) }));
}

/** The path of an edge, and the spots on it where its label can go, the best first. */
function route(from: Point, to: Point): [path: string, spots: Point[]] {
  const { width, height } = BOX;
  if (from === to) {
    const [x, y] = [from.x + width / 2, from.y];
    return [`M${x + 64},${y} c0,-30 -36,-30 -36,-3`, [{ x: x - 38, y: y - 28 }]];
  }
  if (to.x <= from.x) {
    const [x1, y1, x2, y2] = [from.x + 30, from.y + height, to.x + width - 30, to.y + height + 3];
    const low = Math.max(y1, y2) + 50;
    return [`M${x1},${y1} C${x1},${low} ${x2},${low} ${x2},${y2}`, spotsOn([x1, x1, x2, x2], [y1, low, low, y2])];
  }
  const [x1, y1, x2, y2] = [from.x + width, from.y + height / 2, to.x - 3, to.y + height / 2];
  const middle = (x1 + x2) / 2;
  const path = `M${x1},${y1} C${middle},${y1} ${middle},${y2} ${x2},${y2}`;
  return [path, spotsOn([x1, middle, middle, x2], [y1, y1, y2, y2])];
}

function diagram(map: AgentMap): SVGElement {
  const edges = map.edges.filter((edge, index) => index < DRAWN || (edge.waiting && index < LISTED));
  const nodes = map.nodes
    .filter(({ id, trouble }) => trouble === "stuck" || edges.some(({ from, to }) => from === id || to === id))
    .sort((a, b) => (a.id < b.id ? -1 : 1));
  const points = layOut(
    nodes.map(({ id }) => id),
    edges,
  );
  const routed = edges.map((edge) => ({
    edge,
    way: route(points.get(edge.from) as Point, points.get(edge.to) as Point),
  }));
  const lines = routed.map(({ edge, way }) =>
    svg("path", {
      class: `edge ${markOf(edge) ?? ""}`,
      d: way[0],
      "stroke-width": 1.25 + (2.25 * edge.calls) / ((edges[0] as Edge).calls || 1),
      "marker-end": `url(#arrow${markOf(edge) ? `-${markOf(edge)}` : ""})`,
    }),
  );
  const heightOf = (edge: Edge) => (markOf(edge) ? LABEL.tall : LABEL.height);
  const wanted = routed.map(({ edge, way }) => ({ spots: way[1], height: heightOf(edge) }));
  const spots = placeLabels(wanted, [...points.values()]);
  const labels = edges.map(
    (edge, index) =>
      spots[index] &&
      svg(
        "g",
        { class: "label", transform: `translate(${spots[index].x} ${spots[index].y})` },
        svg("rect", { x: -LABEL.width / 2, y: -LABEL.height / 2, width: LABEL.width, height: heightOf(edge), rx: 6 }),
        svg("text", { y: 4 }, edge.calls > 0 ? `${rate(edge, map)} · ${duration(edge.p50)}` : "none has ended"),
        markOf(edge) &&
          svg(
            "text",
            { y: 18, class: markOf(edge) },
            edge.waiting ? `${edge.waiting} waiting` : `${edge.errors} of ${edge.calls} failed`,
          ),
      ),
  );
  const boxes = nodes.map(({ id, name, kind, instances, trouble }, index) => {
    const { x, y } = points.get(id) as Point;
    return svg(
      "a",
      {
        class: `node ${kind}`,
        href: linkTo("traces", { [kind === "agent" ? "agent" : "text"]: name }),
        "data-trouble": trouble,
        "--hue": trouble ? TROUBLE_HUES[trouble] : hue(kind === "agent" ? index : -1),
      },
      svg("title", {}, `Traces of ${name}`),
      svg("rect", { x, y, width: BOX.width, height: BOX.height, rx: kind === "agent" ? 10 : 26 }),
      svg("circle", { cx: x + 22, cy: y + 26, r: 5 }),
      svg("text", { x: x + 38, y: y + 23, class: "title" }, name.length > 15 ? `${name.slice(0, 14)}…` : name),
      svg(
        "text",
        { x: x + 38, y: y + 39 },
        counted(instances, kind),
        trouble && svg("tspan", { class: "trouble-mark" }, ` ${trouble}`),
      ),
    );
  });
  const arrows = ["arrow", "arrow-failed", "arrow-waiting"].map((id) =>
    svg(
      "marker",
      { id, markerUnits: "userSpaceOnUse", markerWidth: 12, markerHeight: 12, refX: 8, refY: 6, orient: "auto" },
      svg("path", { d: "M0,1 L11,6 L0,11 Z" }),
    ),
  );
  const width = Math.max(...[...points.values()].map(({ x }) => x)) + BOX.width + 48;
  const height = Math.max(...[...points.values()].map(({ y }) => y)) + BOX.height + 116;
  const size = { width, height, viewBox: `-24 -48 ${width} ${height}` };
  return svg(
    "svg",
    { class: "map", "aria-label": "Which agents call which", ...size },
    ...arrows,
    ...lines,
    ...labels,
    ...boxes,
  );
}

function listing(map: AgentMap): HTMLElement {
  const names = new Map(map.nodes.map(({ id, name }) => [id, name]));
  const rows = map.edges.slice(0, LISTED).map((edge) => {
    const agent = names.get(edge.to) as string;
    const failures = el("a", { class: "badge", href: linkTo("traces", { agent, failed: "on" }) }, String(edge.errors));
    const numbers = [
      edge.calls.toLocaleString("en-US"),
      rate(edge, map),
      edge.errors > 0 && failures,
      edge.calls > 0 && duration(edge.p50),
      edge.calls > 0 && duration(edge.p95),
    ];
    return el(
      "tr",
      {},
      el("td", {}, names.get(edge.from)),
      el("td", {}, agent, edge.waiting !== undefined && el("span", { class: "badge warn" }, `${edge.waiting} waiting`)),
      el("td", { class: "soft" }, edge.actions.join(", ")),
      ...numbers.map((cell) => el("td", { class: "number" }, cell)),
    );
  });
  return table("calls", ["Caller", "Agent", "Actions", ">Calls", ">Rate", ">Failed", ">Median", ">p95"], rows);
}

/** The map of which agents call which. */
export function mapView(params: URLSearchParams, changed: (params: URLSearchParams) => void): View {
  const results = el("div", { class: "scroll" });
  // These two stay in the page from one drawing to the next, so that the canvas stays scrolled.
  const [canvas, calls] = [el("div", { class: "canvas" }), el("div")];
  const status = el("footer");
  return {
    element: el("div", { class: "page" }, filterBar(params, changed), results, status),
    source: () => `/api/map?${params}`,
    show(data) {
      const map = data as AgentMap;
      if (map.nodes.length === 0)
        fill(results, empty("No calls to map", "Calls between agents appear here as they end."));
      else {
        if (!canvas.isConnected) fill(results, canvas, calls);
        fill(canvas, diagram(map));
        fill(calls, listing(map));
      }
      status.textContent = `From the newest ${counted(map.traces, "trace")}, over ${duration(map.window)}. Edges show the rate, over a second at least, and the median time.`;
    },
  };
}
