// The words and numbers in a timeline. Both the terminal report and the viewer use this folder, so nothing in it may
// use Node or the DOM.
import type { TraceLog, TraceProcess, TraceSpan, Value } from "../model.js";
import { modelRemarks } from "./model-calls.js";
import type { SpanRow } from "./rows.js";

/** A length of time to three figures, in the unit that suits it. */
export function duration(ms: number): string {
  const size = Math.abs(ms);
  const figures = (value: number) => value.toFixed(Math.abs(value) < 9.995 ? 2 : Math.abs(value) < 99.95 ? 1 : 0);
  if (size < 0.0005) return "0";
  if (size < 0.9995) return `${Math.round(ms * 1000)} µs`;
  if (size < 999.5) return `${figures(ms)} ms`;
  if (size < 120_000) return `${figures(ms / 1000)} s`;
  if (size < 7_200_000) return `${figures(ms / 60_000)} min`;
  return size < 172_800_000 ? `${figures(ms / 3_600_000)} h` : `${figures(ms / 86_400_000)} d`;
}

/** A number with its noun. */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? one : many}`;
}

/** An error that was logged as a field, without its stack. */
function errorText(value: Value): string | undefined {
  if (typeof value !== "object" || value === null || Array.isArray(value) || !("stack" in value)) return undefined;
  const { name, message } = value;
  return typeof name === "string" && typeof message === "string" ? `${name}: ${message}` : undefined;
}

/** The fields that a program gave a log record, as `key=value`. The library's own are shown in other ways. */
function fields(attributes: Record<string, Value>): string {
  const own = /^lyceum\.(agent|call|log)\.|^rpc\.method$|^exception\.stacktrace$/;
  const hasError = Object.values(attributes).some(errorText);
  return Object.entries(attributes)
    .filter(([key]) => !own.test(key) && !(hasError && key.startsWith("exception.")))
    .map(([key, value]) => {
      const bare = typeof value === "string" && /^[^\s"=]+$/.test(value);
      return `${key}=${bare ? value : JSON.stringify(errorText(value) ?? value)}`;
    })
    .join(" ");
}

/** What is unusual about a row, beyond its times and its errors. */
export function remarks(row: SpanRow): string[] {
  return [...modelRemarks(row), ...callRemarks(row)];
}

/** The remarks of a row that are not about a model. */
export function callRemarks({ span, server }: SpanRow): string[] {
  const attributes = { ...server?.attributes, ...span.attributes };
  const items = attributes["lyceum.stream.items"];
  const tries = attributes["lyceum.call.try"];
  const unserved = !server && (span.kind === "client" || span.kind === "producer") && "lyceum.call.id" in attributes;
  const mailed = unserved && attributes["lyceum.call.queued"] === true;
  return [
    mailed && "went to the mailbox",
    span.kind === "producer" && "one-way",
    unserved && !mailed && span.status === "ok" && "no span from the agent",
    typeof items === "number" && `streamed ${counted(items, "item")}`,
    typeof tries === "number" && `try ${tries}`,
    attributes["lyceum.call.repeat"] === true && "answered from an earlier run",
    attributes["lyceum.call.handed_over"] === true && "left in the mailbox for a later run",
  ].filter((remark) => remark !== false);
}

/** What went wrong with a span, if anything did. */
export function trouble({ status, error }: TraceSpan): string | undefined {
  if (status === "lost") return "started and never finished: the agent was lost";
  if (status === "open") return "no end was recorded: still running, or its process ended first";
  if (!error) return undefined;
  const named = error.type && !error.message.startsWith(error.type) ? [error.type, error.message] : [error.message];
  return named.filter(Boolean).join(": ") || "failed";
}

/** The fields of a log record, led by its event name unless the message is that already. */
export function logFields({ eventName, message, attributes }: TraceLog): string {
  return fields(eventName && eventName !== message ? { event: eventName, ...attributes } : attributes);
}

/** How many processes there are. One that holds several services is listed for each, and counts once. */
export function processCount(processes: TraceProcess[]): string {
  const keys = processes.map(({ host, pid, instance }, index) => (pid ? JSON.stringify([host, pid, instance]) : index));
  return counted(new Set(keys).size, "process", "processes");
}

/** A rate of calls, in the unit that suits it. */
export function rateText(perSecond: number): string {
  const [factor, unit] = perSecond >= 1 || perSecond === 0 ? [1, "s"] : perSecond * 60 >= 1 ? [60, "min"] : [3600, "h"];
  return `${Number((perSecond * factor).toPrecision(3)).toLocaleString("en-US")}/${unit}`;
}
