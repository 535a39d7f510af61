// The page of log records: those that belong to no trace, or all that a search finds.
import { counted, logFields } from "../layout/wording.js";
import type { LooseLogs, TraceLog } from "../model.js";
import { clock, el, empty, fill, table } from "./dom.js";
import { linkTo, remember, type View } from "./view.js";

function row(log: TraceLog, { processes }: LooseLogs): HTMLElement {
  const { time, level, process, message, attributes, traceId, spanId } = log;
  const agent = attributes["lyceum.agent.id"];
  const stack = attributes["exception.stacktrace"];
  const trace = traceId && linkTo(`trace/${traceId}`, spanId ? { span: spanId } : {});
  return el(
    "tr",
    {},
    el("td", { class: "soft" }, trace ? el("a", { href: trace, title: "Open its trace" }, clock(time)) : clock(time)),
    el("td", {}, el("span", { class: `level ${level}` }, level)),
    el("td", { class: "soft" }, processes[process]?.label, typeof agent === "string" && ` · ${agent}`),
    el(
      "td",
      { class: "message" },
      el("span", {}, message),
      " ",
      el("span", { class: "fields" }, logFields(log)),
      typeof stack === "string" && el("pre", {}, stack),
    ),
  );
}

/** Log records, newest first. */
export function logsView(params: URLSearchParams, changed: () => void): View {
  const search = el("input", {
    type: "search",
    "aria-label": "Search",
    placeholder: "Search the text and fields of all log records, as in: declined sku=A-17",
    value: params.get("text") ?? "",
  });
  const results = el("div", { class: "scroll", tabindex: 0 });
  const status = el("footer");
  let timer = 0;
  search.addEventListener("input", () => {
    params.set("text", search.value);
    remember(search.value ? params : {});
    clearTimeout(timer);
    timer = setTimeout(() => search.isConnected && changed(), 120);
  });
  return {
    element: el("div", { class: "page" }, el("div", { class: "toolbar" }, search), results, status),
    source: () => `/api/logs?${params}`,
    show(data) {
      const held = data as LooseLogs;
      const { logs, total } = held;
      const isSearch = search.value.trim() !== "";
      const rows = logs.toReversed().map((log) => row(log, held));
      const none = isSearch
        ? empty("No record matches")
        : empty(
            "No log records outside traces",
            "Records written inside a span are in its trace. A search finds them too.",
          );
      fill(results, rows.length > 0 ? table("logs", ["Time", "Level", "Process", "Message"], rows) : none);
      const part = total > logs.length ? `; the last ${logs.length.toLocaleString("en-US")} are shown` : "";
      status.textContent = isSearch
        ? `The newest ${counted(total, "match", "matches")}, in and outside traces. A time that is a link opens its trace.`
        : `${counted(total, "log record")} outside any trace${part}`;
    },
  };
}
