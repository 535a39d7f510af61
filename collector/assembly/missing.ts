// Infers the spans that never arrived, so that a call which hung or died still shows in its trace.
import type { Trace, TraceLog, TraceSpan } from "../model.js";
import { pairs, waited } from "./calls.js";
import { endOf, groupBy, textOf } from "./tree.js";

const [AGENT, CALL, STATE, SOURCE] = ["lyceum.agent.id", "lyceum.call.id", "lyceum.call.state", "lyceum.call.source"];

/** A caller's span names the span above it, since that one is not exported until it ends. */
const PARENT_NAME = "lyceum.call.parent_name";

/** The name of an inferred span whose real name is not known. */
const NAMELESS = "(span not received)";

function blank(id: string, start: number): TraceSpan {
  const lists = { attributes: {}, events: [], links: [], critical: [] };
  return {
    id,
    depth: 0,
    name: NAMELESS,
    kind: "internal",
    process: -1,
    start,
    duration: 0,
    status: "open",
    ...lists,
  };
}

/** Infers a span from its children and its log records. */
function infer(id: string, children: TraceSpan[], logs: TraceLog[]): TraceSpan {
  let [start, end] = [logs[0]?.time ?? Number.POSITIVE_INFINITY, logs.at(-1)?.time ?? Number.NEGATIVE_INFINITY];
  for (const child of children) {
    start = Math.min(start, child.start);
    end = Math.max(end, endOf(child));
  }
  const span = { ...blank(id, start), duration: end - start };
  const served = children.find(({ kind }) => kind === "server" || kind === "consumer");
  const local = children.find(({ kind }) => kind !== "server" && kind !== "consumer");
  const step = logs.find((log) => textOf(log, STATE));
  span.process = logs[0]?.process ?? local?.process ?? -1;

  const copy = (from: TraceSpan | TraceLog, keys: string[]) => {
    for (const key of keys) if (from.attributes[key] !== undefined) span.attributes[key] = from.attributes[key];
  };
  if (served && textOf(served, CALL)) {
    span.name = served.name;
    span.kind = served.kind === "server" ? "client" : "producer";
    copy(served, [CALL, AGENT, "lyceum.agent.type", SOURCE]);
  } else if (step) {
    span.name = textOf(step, "rpc.method") ?? span.name;
    span.kind = textOf(step, STATE)?.startsWith("execute_") ? "server" : "client";
    copy(step, span.kind === "server" ? [CALL, AGENT] : [CALL]);
    const writer = textOf(step, AGENT);
    if (span.kind === "client" && writer) span.attributes[SOURCE] = writer;
  } else {
    const writer = logs.map((log) => textOf(log, AGENT)).find(Boolean);
    const agent = writer ?? children.map((child) => textOf(child, SOURCE)).find(Boolean);
    if (agent && !agent.startsWith("client:")) span.attributes[AGENT] = agent;
    span.name = children.map((child) => textOf(child, PARENT_NAME)).find(Boolean) ?? span.name;
  }
  return span;
}

/** Puts each unfinished call under the action that made it, where its agent had only one unfinished. */
function nestUnfinished(inferred: TraceSpan[]): void {
  const actions = groupBy(inferred, (span) => span.kind === "server" && textOf(span, AGENT));
  const byId = new Map(inferred.map((span) => [span.id, span]));
  // Latest first, so that when a child makes its parent longer, the parent can do the same to its own.
  for (const span of inferred.toReversed()) {
    const source = span.kind === "client" && textOf(span, SOURCE);
    const [action, another] = (source && actions.get(source)) || [];
    if (action && !another && action.start <= span.start) span.parentId = action.id;
    const parent = byId.get(span.parentId ?? "");
    if (parent) parent.duration = Math.max(parent.duration, endOf(span) - parent.start);
  }
}

/**
 * Adds the spans that never arrived: those that a child or a log record names, and the agent's side of each call that
 * ended in AGENT_LOST. A span is exported only when it ends, so these are the ones that hung or died.
 */
export function inferMissing(trace: Trace): void {
  const { spans } = trace;
  const ids = new Set(spans.map(({ id }) => id));
  const children = groupBy(spans, (span) => span.parentId);
  const logs = groupBy(trace.logs, (log) => log.spanId);
  const inferred = [...new Set([...children.keys(), ...logs.keys()])]
    .flatMap((id) => (id === undefined || ids.has(id) ? [] : infer(id, children.get(id) ?? [], logs.get(id) ?? [])))
    .sort((a, b) => a.start - b.start);

  const answers = pairs(spans);
  const served = new Set(answers.map(([caller]) => caller));
  const callers = [...spans, ...inferred]
    .filter(({ kind }) => kind === "client" || kind === "producer")
    .sort((a, b) => a.start - b.start);
  const unserved = new Set(callers.filter((caller) => !served.has(caller)));
  const adopt = (caller: TraceSpan, server: TraceSpan) => {
    unserved.delete(caller);
    server.parentId = caller.id;
    server.name = caller.name;
    server.kind = caller.kind === "client" ? "server" : "consumer";
    if (caller.status === "open") caller.duration = Math.max(caller.duration, endOf(server) - caller.start);
    if (caller.error?.type !== "AGENT_LOST") return;
    server.status = "lost";
    server.duration = Math.max(server.duration, endOf(caller) - server.start);
  };

  const byCall = groupBy(callers, (caller) => textOf(caller, CALL));
  for (const server of inferred) {
    const call = server.kind === "server" && textOf(server, CALL);
    const caller = call && byCall.get(call)?.[0];
    if (caller) adopt(caller, server);
  }
  // Without debug records there is no call id. One caller's calls start in order, so match by agent and by time.
  const byAgent = groupBy([...unserved].reverse(), (caller) => textOf(caller, AGENT));
  for (const server of inferred) {
    const agent = server.kind === "internal" && textOf(server, AGENT);
    const waiting = agent ? byAgent.get(agent) : undefined;
    const next = waiting?.at(-1);
    if (next && (next.start <= server.start || next.error?.type === "AGENT_LOST")) {
      adopt(waiting?.pop() as TraceSpan, server);
    }
  }
  // A durable call runs again after its agent dies. So an unfinished span that another process began while the call was
  // in the mailbox is taken to be an earlier try.
  const mailed = answers.filter(([, server]) => waited(server, "mailbox") > 0);
  const mailedTo = groupBy(mailed, ([caller]) => textOf(caller, AGENT));
  for (const tried of inferred) {
    const agent = (tried.kind === "internal" || tried.kind === "server") && textOf(tried, AGENT);
    const [caller] =
      (agent ? mailedTo.get(agent) : undefined)?.find(
        ([caller, server]) =>
          (tried.parentId ?? caller.id) === caller.id &&
          server.process !== tried.process &&
          caller.start <= tried.start &&
          endOf(tried) <= server.start,
      ) ?? [];
    if (!caller) continue;
    adopt(caller, tried);
    tried.status = "lost";
  }
  for (const caller of [...unserved]) {
    if (caller.kind !== "client" || caller.error?.type !== "AGENT_LOST") continue;
    const server = blank(`${caller.id}-lost`, caller.start);
    adopt(caller, server);
    inferred.push(server);
  }
  nestUnfinished(inferred);
  trace.spans = [...spans, ...inferred];
}

/** Marks a trace whose root has not ended, and names it after the outermost work that is known. Its spans are a tree. */
export function markUnfinished(trace: Trace): void {
  const tops = trace.spans.filter(({ depth }) => depth === 0);
  if (tops.some(({ status }) => status === "ok" || status === "error")) return;
  const children = groupBy(trace.spans, (span) => span.parentId);
  // A program outside may pass on a trace and export nothing here. The request that it made has ended all the same.
  const isAnswered = (span: TraceSpan) =>
    (span.kind === "server" || span.kind === "consumer") &&
    span.status !== "open" &&
    (textOf(span, SOURCE)?.startsWith("client:") ?? true);
  const open = tops.filter(({ id }) => !children.get(id)?.every(isAnswered));
  if (open.length === 0) return;
  trace.unfinished = true;
  const [first] = open as [TraceSpan];
  const root =
    first.name === NAMELESS && !textOf(first, AGENT) ? (open.find(({ name }) => name !== NAMELESS) ?? first) : first;
  if (root.name !== NAMELESS) trace.name = root.name;
  else if (textOf(root, AGENT)) trace.name = `(work of ${textOf(root, AGENT)})`;
  trace.service = trace.processes[root.process]?.service ?? trace.service;
}
