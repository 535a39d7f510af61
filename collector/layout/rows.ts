// Arranges a trace as the rows of a timeline, for both the terminal report and the viewer.
import type { Trace, TraceLog, TraceSpan } from "../model.js";

/** A span in a timeline. The two sides of a call are one row. */
export interface SpanRow {
  type: "span";
  span: TraceSpan;
  server?: TraceSpan;
  parent?: SpanRow;
  children: Row[];
  depth: number;
  start: number;
  end: number;
  /** Where the work was done. */
  process: number;
  failed: boolean;
}

/** A log record or a span event in a timeline. */
export interface LogRow {
  type: "log";
  log: TraceLog;
  /** The word before the message: the level, or for a span event that has none, what it is. */
  label: TraceLog["level"] | "event" | "state";
  parent?: SpanRow;
  depth: number;
  start: number;
}

/** A line of a timeline. */
export type Row = SpanRow | LogRow;

/** The parts of a call's time, in the order that they begin. */
export const CALL_PARTS = ["transit", "start", "mailbox", "queue", "action", "commit"] as const;

/** A stretch of a row's bar. */
export interface TimelinePhase {
  name: (typeof CALL_PARTS)[number] | "unfinished";
  start: number;
  end: number;
}

const TASK_STATE = /^(submitted|working|(input|auth)-required|completed|canceled|failed|rejected)$/;

/** The top rows of a trace's timeline, each with its children in order of time. */
export function toRows(trace: Trace): Row[] {
  const top: Row[] = [];
  const owners = new Map<string | undefined, SpanRow>();
  const place = (row: Row) => (row.parent?.children ?? top).push(row);
  const placeLog = (log: TraceLog, label: LogRow["label"] = log.level) => {
    const parent = owners.get(log.spanId);
    place({ type: "log", log, label, parent, depth: parent ? parent.depth + 1 : 0, start: log.time });
  };
  for (const span of trace.spans) {
    const parent = owners.get(span.parentId);
    const { start, process } = span;
    const [end, failed] = [start + span.duration, span.status === "error" || span.status === "lost"];
    if (parent?.span.call?.serverId === span.id) {
      Object.assign(parent, { server: span, process, end: Math.max(parent.end, end), failed: parent.failed || failed });
      owners.set(span.id, parent);
      continue;
    }
    const depth = parent ? parent.depth + 1 : 0;
    const row: SpanRow = { type: "span", span, parent, children: [], depth, start, end, process, failed };
    owners.set(span.id, row);
    place(row);
  }

  // A log record may also have been copied onto its span as an event, for backends that store no logs.
  const logged = new Set(trace.logs.map(({ spanId, message }) => `${spanId} ${message}`));
  for (const log of trace.logs) placeLog(log);
  for (const { id, events, process, error, attributes: about } of trace.spans) {
    for (const { name, time, attributes } of events) {
      if (logged.has(`${id} ${name}`) || (name === "exception" && error)) continue;
      const stated = name === "exception" ? "error" : attributes["lyceum.log.level"];
      const level = (["debug", "info", "warn", "error"] as const).find((each) => each === stated);
      const isState = "lyceum.task.id" in about && TASK_STATE.test(name);
      const log = { time, level: level ?? "info", message: name, spanId: id, process, attributes };
      placeLog(log, level ?? (isState ? "state" : "event"));
    }
  }
  const byTime = (a: Row, b: Row) => a.start - b.start;
  for (const row of new Set(owners.values())) row.children.sort(byTime);
  return top.sort(byTime);
}

/** Rows from top to bottom, without the descendants of those that are not `open`. */
export function flatten(top: Row[], open: (row: SpanRow) => boolean = () => true): Row[] {
  const rows: Row[] = [];
  for (const stack = top.toReversed(); stack.length > 0; ) {
    const row = stack.pop() as Row;
    rows.push(row);
    if (row.type === "span" && open(row)) for (const child of row.children.toReversed()) stack.push(child);
  }
  return rows;
}

/** Whether this span is the start of a keyed agent. Its parent is the caller's span of the call that needed it. */
export function isColdStart({ name, attributes }: TraceSpan): boolean {
  return name.startsWith("activate ") && "lyceum.agent.id" in attributes;
}

/** The stretches of a row's bar. Later ones lie over earlier ones. */
export function phases({ span, server, start, end, children }: SpanRow): TimelinePhase[] {
  const work = ({ status }: TraceSpan) => (status === "lost" || status === "open" ? "unfinished" : "action");
  if (!server || !span.call) {
    // With no span from an agent, there is no sign that an action ran.
    const unserved = span.kind === "client" && span.status === "error" && "lyceum.call.id" in span.attributes;
    const name = span.attributes["lyceum.call.queued"] ? "mailbox" : unserved ? "transit" : work(span);
    return [{ name, start, end }];
  }
  const { mailbox, action, commit } = span.call;
  const cold = children.findLast((row): row is SpanRow => row.type === "span" && isColdStart(row.span));
  // A cold start is drawn over the waits that it was taken out of.
  const queue = cold ? server.duration - action - commit : span.call.queue;
  const mailedUntil = cold && cold.start < server.start ? cold.start : server.start;
  const served = server.start + server.duration;
  const waits: TimelinePhase[] = [
    { name: "mailbox", start: mailedUntil - mailbox, end: server.start },
    { name: "queue", start: server.start, end: server.start + queue },
    ...(cold ? [{ name: "start" as const, start: cold.start, end: Math.min(cold.end, server.start + queue) }] : []),
    { name: "commit", start: served - commit, end: served },
  ];
  return [
    { name: "transit", start, end },
    ...waits.filter((phase) => phase.end > phase.start),
    { name: work(server), start: server.start + queue, end: served - commit },
  ];
}

/** How long a row took: for a call, as long as its caller waited; for a one-way message, until it was handled. */
export function lengthOf({ span, start, end }: SpanRow): number {
  return span.kind === "client" ? span.duration : end - start;
}
