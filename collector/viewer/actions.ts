// The page with the figures of each action, and the latency plot of one of them.
import { counted, duration, rateText } from "../layout/wording.js";
import type { ActionFigures, ActionTable } from "../model.js";
import { el, empty, fill, table } from "./dom.js";
import { latencyPlot } from "./latency-plot.js";
import { linkTo, type View } from "./view.js";

const PARTS: [part: keyof ActionFigures["split"], label: string][] = [
  ["transit", "transit"],
  ["mailbox", "mailbox"],
  ["queue", "queue"],
  ["own", "own code"],
  ["nested", "calls it made"],
  ["commit", "commit"],
];

function splitBar({ split }: ActionFigures): HTMLElement {
  const parts = PARTS.filter(([part]) => split[part] > 0);
  const words = parts.map(([part, label]) => `${label} ${duration(split[part])}`).join(", ");
  const total = parts.reduce((sum, [part]) => sum + split[part], 0);
  const bars = parts.map(([part]) => el("i", { class: part, "--size": (split[part] / total) * 1000 }));
  return el("div", { class: "split", role: "img", title: words, "aria-label": words }, ...bars);
}

function row(figures: ActionFigures, { plotted, actions }: ActionTable): HTMLElement {
  const { name, source, calls, rate, errors, p50, p99 } = figures;
  const isOdd = source === "traces" && actions.some((each) => each.source === "hosts");
  const failures = linkTo("traces", { action: name, failed: "on" });
  return el(
    "tr",
    { class: name === plotted && "chosen" },
    el(
      "td",
      {},
      el("a", { href: linkTo("actions", { action: name }), "aria-current": name === plotted }, name),
      isOdd && el("span", { class: "soft" }, " from traces"),
    ),
    el("td", { class: "number soft" }, calls.toLocaleString("en-US")),
    el("td", { class: "number" }, rateText(rate)),
    el("td", { class: "number" }, errors > 0 && el("a", { class: "badge", href: failures }, String(errors))),
    el("td", { class: "number" }, p99 > 0 && duration(p50)),
    el("td", { class: "number" }, p99 > 0 && duration(p99)),
    el("td", {}, p99 > 0 && splitBar(figures)),
  );
}

/** The table of actions. The address names the one that is plotted. */
export function actionsView(params: URLSearchParams): View {
  const plot = el("section", { class: "plot" });
  const results = el("div", { class: "scroll" });
  const origin = el("span");
  const legend = PARTS.map(([part, label]) => el("span", {}, el("i", { class: part }), label));
  return {
    element: el("div", { class: "page actions" }, plot, results, el("footer", { class: "legend" }, ...legend, origin)),
    source: () => `/api/actions?${params}`,
    show(data) {
      const figures = data as ActionTable;
      const { actions, plotted, points, traces } = figures;
      plot.hidden = plotted === undefined;
      if (plotted === undefined)
        return fill(results, empty("No calls yet", "Each action appears here once it has run."));
      // The plot stays with this action, even when another becomes the slowest.
      params.set("action", plotted);
      const hint = points.length > 0 ? "Each point is a call, and opens its trace." : "None of its calls was traced.";
      fill(
        plot,
        el("h2", {}, el("span", {}, plotted), " ", el("span", { class: "soft" }, hint)),
        points.length > 0 && latencyPlot(points, plot.clientWidth - 24),
      );
      const titles = ["Action", ">Calls", ">Rate", ">Errors", ">p50", ">p99", "Where its time goes"];
      fill(
        results,
        table(
          "figures",
          titles,
          actions.map((each) => row(each, figures)),
        ),
      );
      origin.textContent = actions.some(({ source }) => source === "hosts")
        ? "All calls of the last minute, as their hosts count them."
        : `From the newest ${counted(traces, "trace")}.`;
    },
  };
}
