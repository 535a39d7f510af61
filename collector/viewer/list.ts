// The page that lists traces.
import { counted, duration } from "../layout/wording.js";
import type { TraceList, TraceSummary } from "../model.js";
import { button, clock, el, empty, fill, table } from "./dom.js";
import { filterBar } from "./filters.js";
import { linkTo, type View } from "./view.js";

const [PAGE, MOST] = [100, 2000];

/** How long a trace took, or for an unfinished one, how long it has been open. */
const lengthOf = (trace: TraceSummary) => trace.age ?? trace.duration;

function row(trace: TraceSummary, longest: number): HTMLElement {
  const failed = trace.errorCount > 0;
  return el(
    "tr",
    { class: trace.unfinished ? "unfinished" : failed && "failed" },
    el(
      "td",
      { class: "name" },
      el("a", { href: linkTo(`trace/${trace.id}`) }, trace.name),
      failed && el("span", { class: "badge" }, "failed"),
      trace.unfinished && el("span", { class: "badge warn" }, "unfinished"),
    ),
    el("td", { class: "soft" }, trace.service),
    el("td", { class: "number" }, duration(lengthOf(trace))),
    el("td", {}, el("div", { class: "meter", "--share": lengthOf(trace) / longest })),
    el("td", { class: "number soft" }, trace.spanCount.toLocaleString("en-US")),
    el("td", { class: "number soft" }, trace.logCount ? trace.logCount.toLocaleString("en-US") : ""),
    el("td", { class: "number soft" }, clock(trace.start)),
    el("td", { class: "id" }, trace.id.slice(0, 8)),
  );
}

/** The live list of traces. */
export function listView(params: URLSearchParams, changed: (params: URLSearchParams) => void): View {
  let limit = PAGE;
  const filters = filterBar(params, changed);
  const option = (value: string, label: string) =>
    el("option", { value, selected: params.get("order") === value }, label);
  filters.append(
    el(
      "select",
      { name: "order", "aria-label": "Order" },
      option("", "Newest"),
      option("slowest", "Slowest"),
      option("oldest", "Oldest"),
    ),
  );
  const results = el("div");
  const more = button("Show more", { class: "more", hidden: true }, () => {
    limit = Math.min(MOST, limit * 3);
    changed(params);
  });
  const status = el("footer");

  return {
    element: el("div", { class: "page" }, filters, el("div", { class: "scroll" }, results, more), status),
    source: () => `/api/traces?${params}&limit=${limit}`,
    show(data) {
      const { traces, matching, held } = data as TraceList;
      const longest = Math.max(0.001, ...traces.map(lengthOf));
      const titles = ["Trace", "Service", ">Duration", "", ">Spans", ">Logs", ">Started", "Id"];
      if (traces.length > 0)
        fill(
          results,
          table(
            "traces",
            titles,
            traces.map((trace) => row(trace, longest)),
          ),
        );
      else if (held.traces > 0)
        fill(results, empty("No trace matches", el("a", { href: linkTo("traces") }, "Clear the filters")));
      else {
        const setting = el("code", {}, `OTEL_EXPORTER_OTLP_ENDPOINT=${location.origin}`);
        fill(results, empty("Waiting for traces", "Start a program with ", setting, " and its calls appear here."));
      }
      more.hidden = matching <= traces.length || limit >= MOST;
      const facts = [
        matching < held.traces && `${matching.toLocaleString("en-US")} matching`,
        counted(held.traces, "trace"),
        counted(held.spans, "span"),
        counted(held.logs + held.looseLogs, "log record"),
        held.droppedTraces > 0 && `${counted(held.droppedTraces, "older trace")} dropped for room`,
      ];
      status.textContent = facts.filter(Boolean).join(" · ");
    },
    key(key) {
      const step = { ArrowDown: 1, ArrowUp: -1 }[key];
      if (!step) return false;
      const links = [...results.querySelectorAll("a")];
      links[Math.max(0, links.indexOf(document.activeElement as HTMLAnchorElement) + step)]?.focus();
      return true;
    },
  };
}
