// The page of log records that belong to no trace.
import { counted, logFields } from "../layout/wording.js";
import type { LooseLogs } from "../model.js";
import { clock, el, empty, fill, table } from "./dom.js";
import type { View } from "./view.js";

/** The log records that belong to no trace, newest first. */
export function logsView(): View {
  let held: LooseLogs = { processes: [], logs: [], total: 0 };
  const search = el("input", { type: "search", "aria-label": "Search", placeholder: "Search these records" });
  const results = el("div", { class: "scroll", tabindex: 0 });
  const status = el("footer");

  function draw(): void {
    const wanted = search.value.toLowerCase();
    const rows = held.logs
      .toReversed()
      .map((log) => {
        const { time, level, process, message, attributes } = log;
        const agent = attributes["lyceum.agent.id"];
        const stack = attributes["exception.stacktrace"];
        return el(
          "tr",
          {},
          el("td", { class: "soft" }, clock(time)),
          el("td", {}, el("span", { class: `level ${level}` }, level)),
          el("td", { class: "soft" }, held.processes[process]?.label, typeof agent === "string" && ` · ${agent}`),
          el(
            "td",
            { class: "message" },
            message,
            " ",
            el("span", { class: "fields" }, logFields(log)),
            typeof stack === "string" && el("pre", {}, stack),
          ),
        );
      })
      .filter((row) => row.textContent.toLowerCase().includes(wanted));
    const none = empty(
      held.total > 0 ? "No record matches" : "No log records outside traces",
      "Records written inside a span are shown in its trace.",
    );
    fill(results, rows.length > 0 ? table("logs", ["Time", "Level", "Process", "Message"], rows) : none);
    const part =
      held.total > held.logs.length ? `; the last ${held.logs.length.toLocaleString("en-US")} are shown` : "";
    status.textContent = `${counted(held.total, "log record")} outside any trace${part}`;
  }

  search.addEventListener("input", draw);
  return {
    element: el("div", { class: "page" }, el("div", { class: "toolbar" }, search), results, status),
    source: () => "/api/logs",
    show(data) {
      held = data as LooseLogs;
      draw();
    },
  };
}
