// The panel that shows the details of the selected row of a trace.
import { CALL_PARTS, type LogRow, lengthOf, type Row, type SpanRow } from "../layout/rows.js";
import { stackOf, thrownAt } from "../layout/thrown-at.js";
import { duration, remarks, trouble } from "../layout/wording.js";
import type { Trace, TraceProcess, Value } from "../model.js";
import { type Child, clock, el, hue } from "./dom.js";
import { linkTo } from "./view.js";

const STACK = "exception.stacktrace";

const MEANINGS = {
  transit: "on the way there and back",
  start: "to start the agent",
  mailbox: "until the agent took it",
  queue: "behind other calls",
  action: "in the agent",
  commit: "to store its state",
};

function facts(title: string, pairs: [string, Child][], name = "facts"): Child {
  const rows = pairs.flatMap(([key, value]) => (value ? [el("dt", {}, key), el("dd", {}, value)] : []));
  return rows.length > 0 && el("section", {}, el("h3", {}, title), el("dl", { class: name }, ...rows));
}

function attributes(values: Record<string, Value>): Child {
  const pairs = Object.entries(values).filter(([key]) => key !== STACK);
  const shown = (key: string, value: Value) => {
    if (typeof value === "number" && /^lyceum\..*_ms$/.test(key)) return value.toFixed(3);
    return typeof value === "string" && value ? value : JSON.stringify(value);
  };
  return facts(
    "Attributes",
    pairs.map(([key, value]) => [key, shown(key, value)]),
    "facts attributes",
  );
}

function stack(value: Value | undefined): Child {
  return typeof value === "string" && el("section", {}, el("h3", {}, "Stack"), el("pre", {}, value));
}

function where(process: TraceProcess | undefined): Child {
  if (!process) return undefined;
  const { service, pid, host, skew } = process;
  const moved = Math.abs(skew) >= 1 && `clock moved by ${skew > 0 ? "+" : ""}${duration(skew)}`;
  const more = [pid && `pid ${pid}`, moved].filter(Boolean).join(", ");
  return el("span", { title: host && `on ${host}` }, service, el("span", { class: "soft" }, more && ` ${more}`));
}

function breakdown({ span, server }: SpanRow): Child {
  const { call } = span;
  if (!call || [span, server].some((side) => side?.status === "lost" || side?.status === "open")) return undefined;
  const parts = CALL_PARTS.filter((name) => name in call).map((name) => ({ name, ms: call[name] ?? 0 }));
  return el(
    "section",
    {},
    el("h3", {}, "Where the time went"),
    el(
      "div",
      { class: "split" },
      ...parts.map(({ name, ms }) => ms > 0 && el("i", { class: name, "--size": ms * 1000 })),
    ),
    el(
      "ul",
      { class: "parts" },
      ...parts.map(({ name, ms }) =>
        el(
          "li",
          { class: ms === 0 && "none" },
          el("i", { class: name }),
          el("b", {}, name),
          el("span", { class: "soft" }, MEANINGS[name]),
          el("span", { class: "number" }, duration(ms)),
        ),
      ),
    ),
  );
}

function spanDetails(row: SpanRow, trace: Trace): Child[] {
  const { span, server } = row;
  const sides = server ? [server, span] : [span];
  const merged = { ...span.attributes, ...server?.attributes };
  const agent = merged["lyceum.agent.id"];
  const kind = server ? (span.kind === "producer" ? "One-way message" : "Call") : `${span.kind} span`;
  const least = span.status === "open" || span.status === "lost" ? "at least " : "";
  const links = sides.flatMap((side) => side.links).slice(0, 100);
  return [
    el("p", { class: "kind" }, kind),
    el("h2", {}, span.name),
    ...[...new Set(sides.map(trouble))].map((text) => text && el("p", { class: "trouble" }, text)),
    breakdown(row),
    facts("Summary", [
      ["Time", least + duration(lengthOf(row))],
      ["Thrown at", thrownAt(row)],
      ["Remarks", remarks(row).join(", ")],
      ["Started", `+${duration(row.start)}, at ${clock(trace.start + row.start)}`],
      ["Agent", typeof agent === "string" && el("a", { href: linkTo("traces", { agent }) }, agent)],
      ["Ran in", where(trace.processes[row.process])],
      ["Called from", server && where(trace.processes[span.process])],
      ["Span id", el("code", {}, span.id)],
      ...links.map(({ traceId, spanId }): [string, Child] => [
        "Linked to",
        el("a", { href: linkTo(`trace/${traceId}`, { span: spanId }) }, `trace ${traceId.slice(0, 8)}`),
      ]),
    ]),
    stack(stackOf(row)),
    attributes(merged),
  ];
}

function logDetails({ log, label }: LogRow, trace: Trace): Child[] {
  return [
    el(
      "p",
      { class: "kind" },
      label === "state" ? "Task " : label === "event" ? "Span " : "Log record ",
      el("span", { class: `level ${label}` }, label),
    ),
    el("h2", { class: "message" }, log.message),
    facts("Summary", [
      ["Written", `+${duration(log.time)}, at ${clock(trace.start + log.time)}`],
      ["Event", log.eventName],
      ["Logger", log.scope],
      ["Severity", log.severityText && `${log.severityText} (${log.severityNumber ?? "no number"})`],
      ["Process", where(trace.processes[log.process])],
    ]),
    stack(log.attributes[STACK]),
    attributes(log.attributes),
  ];
}

/** All that is known of a row. */
export function details(row: Row, trace: Trace): HTMLElement {
  if (row.type === "log") return el("div", {}, ...logDetails(row, trace));
  return el("div", { class: row.failed && "failed", "--hue": hue(row.process) }, ...spanDetails(row, trace));
}
