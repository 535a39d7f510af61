// Assembles the stored records of a trace into a `Trace`. It is done at each read, so records may arrive late and in
// any order.
import type { LooseLogs, Trace, TraceLog, TraceProcess, TraceSpan, TraceSummary } from "../model.js";
import { KINDS, type OtlpSpan, type RecordBatch } from "../otlp/shapes.js";
import { levelOf, messageOf, micros, otherAttributes, plainAttributes, processKey, processOf } from "../otlp/values.js";
import { timeCalls } from "./calls.js";
import { markCriticalPath } from "./critical-path.js";
import { inferMissing, markUnfinished } from "./missing.js";
import { correctSkew } from "./skew.js";
import { arrange, textOf } from "./tree.js";

function toSpan(span: OtlpSpan, process: number, origin: number): TraceSpan {
  const start = micros(span.startTimeUnixNano);
  const isConsumer = KINDS[span.kind - 1] === "consumer";
  const converted: TraceSpan = {
    id: span.spanId,
    parentId: span.parentSpanId,
    depth: 0,
    name: span.name || "(unnamed)",
    kind: KINDS[span.kind - 1] ?? "internal",
    process,
    start: (start - origin) / 1000,
    duration: Math.max(0, micros(span.endTimeUnixNano) - start) / 1000,
    status: span.status?.code === 2 ? "error" : "ok",
    attributes: plainAttributes(span.attributes),
    events: (span.events ?? []).map(({ name, timeUnixNano, attributes }) => ({
      name,
      time: (micros(timeUnixNano) - origin) / 1000,
      attributes: plainAttributes(attributes),
    })),
    // The span that processes a one-way message links to its parent, which the tree shows already.
    links: (span.links ?? []).flatMap(({ traceId, spanId }) =>
      isConsumer && spanId === span.parentSpanId ? [] : { traceId, spanId },
    ),
    critical: [],
  };
  if (converted.status === "error") {
    const thrown = converted.events.findLast(({ name }) => name === "exception");
    converted.error = {
      type: textOf(converted, "error.type") ?? (thrown && textOf(thrown, "exception.type")),
      message: span.status?.message ?? (thrown && textOf(thrown, "exception.message")) ?? "",
    };
  }
  return converted;
}

/** Whether a service has several processes, in this trace or in others. */
type IsShared = (service: string) => boolean;

/** Names each process by its service, and by as much more as it takes to tell it from the others. */
function label(processes: TraceProcess[], isShared: IsShared): void {
  const short = ({ service }: TraceProcess) => service.replace(/^unknown_service:(?:.*[\\/])?(?=.)/, "");
  const namings: ((process: TraceProcess, index: number) => string | false | 0 | undefined)[] = [
    (process) => !(process.pid && isShared(process.service)) && short(process),
    (process) => process.pid && `${short(process)}:${process.pid}`,
    (process) => process.host && `${short(process)}@${process.host}`,
    (process) => process.host && process.pid && `${short(process)}@${process.host}:${process.pid}`,
    (process, index) => `${short(process)}#${index + 1}`,
  ];
  const unnamed = new Set(processes);
  for (const naming of namings) {
    const names = processes.map(naming);
    const uses = new Map<unknown, number>();
    for (const name of names) uses.set(name, (uses.get(name) ?? 0) + 1);
    processes.forEach((process, index) => {
      const name = names[index];
      if (name && uses.get(name) === 1 && unnamed.delete(process)) process.label = name;
    });
  }
}

/** Turns batches into processes, spans and logs, with times since `origin`, which is in microseconds. */
function unpack(batches: RecordBatch[], origin: number): Pick<Trace, "processes" | "spans" | "logs"> {
  const indexes = new Map<string, number>();
  const processes: TraceProcess[] = [];
  const spans = new Map<string, TraceSpan>();
  const logs: TraceLog[] = [];
  for (const batch of batches) {
    const described = processOf(batch.resource);
    const key = processKey(described);
    const process = indexes.get(key) ?? processes.push({ ...described, resource: otherAttributes(batch.resource) }) - 1;
    indexes.set(key, process);
    if (batch.signal === "traces") {
      for (const span of batch.records) spans.set(span.spanId, toSpan(span, process, origin));
      continue;
    }
    for (const log of batch.records) {
      logs.push({
        time: (micros(log.timeUnixNano) - origin) / 1000,
        level: levelOf(log),
        severityNumber: log.severityNumber,
        severityText: log.severityText,
        eventName: log.eventName,
        scope: batch.scope.name,
        message: messageOf(log),
        ...(origin === 0 && log.traceId && { traceId: log.traceId }),
        spanId: log.spanId,
        process,
        attributes: plainAttributes(log.attributes),
      });
    }
  }
  return { processes, spans: [...spans.values()], logs };
}

/** To the microsecond, which removes the noise of arithmetic on fractions. */
function round(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}

/** Moves the trace's start to its earliest moment, and sets its duration. */
function rebase(trace: Trace): void {
  let [first, last] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const { start, duration } of trace.spans) {
    first = Math.min(first, start);
    last = Math.max(last, start + duration);
  }
  for (const { time } of trace.logs) {
    first = Math.min(first, time);
    last = Math.max(last, time);
  }
  for (const span of trace.spans) {
    span.start = round(span.start - first);
    span.duration = round(span.duration);
    for (const event of span.events) event.time = round(event.time - first);
  }
  for (const log of trace.logs) log.time = round(log.time - first);
  trace.start = round(trace.start + first);
  trace.duration = round(last - first);
}

/** Numbers the processes in order of appearance, so that the order of arrival leaves no mark. */
function renumber(trace: Trace): void {
  const numbers = new Map<number, number>();
  for (const record of [...trace.spans, ...trace.logs]) {
    if (record.process < 0) continue;
    if (!numbers.has(record.process)) numbers.set(record.process, numbers.size);
    record.process = numbers.get(record.process) as number;
  }
  trace.processes = [...numbers.keys()].map((index) => trace.processes[index] as TraceProcess);
}

/** Makes one trace of its records, whatever the order they came in. */
export function assembleTrace(summary: TraceSummary, batches: RecordBatch[], isShared: IsShared): Trace {
  const trace: Trace = { ...summary, ...unpack(batches, Math.round(summary.start * 1000)) };
  correctSkew(trace);
  trace.logs.sort((a, b) => a.time - b.time);
  inferMissing(trace);
  rebase(trace);
  trace.spans = arrange(trace.spans);
  markUnfinished(trace);
  renumber(trace);
  label(trace.processes, isShared);
  timeCalls(trace.spans, round);
  markCriticalPath(trace.spans, round);
  return trace;
}

/** Orders log records that are shown apart from any trace. */
export function assembleLooseLogs(batches: RecordBatch[], isShared: IsShared): Omit<LooseLogs, "total"> {
  const { processes, logs } = unpack(batches, 0);
  label(processes, isShared);
  return { processes, logs: logs.sort((a, b) => a.time - b.time) };
}
