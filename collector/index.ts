// The entry point `lyceum/collector`.

export { type Collector, type CollectorOptions, startCollector } from "./collector.js";
export type { LooseLogs, Trace, TraceLog, TraceProcess, TraceQuery, TraceSpan, TraceSummary, Value } from "./model.js";
export type { ReportOptions } from "./report/report.js";
