// What the collector gives out. Every time is in milliseconds. The viewer shares these types, so they import nothing.

/** The value of an attribute. An integer too large for a number is its digits, and bytes are base64. */
export type Value = string | number | boolean | null | Value[] | { [key: string]: Value };

/** One line of a trace list. */
export interface TraceSummary {
  id: string;
  /** The name of the root span. While that has not arrived, the name of the outermost work that is known. */
  name: string;
  /** The service of that span. */
  service: string;
  /** Since the Unix epoch. */
  start: number;
  duration: number;
  spanCount: number;
  logCount: number;
  /** How many spans failed. A failed call usually counts twice, once for each side. */
  errorCount: number;
  /** Its root has not ended, or its process died first. `duration` then covers only what has arrived. */
  unfinished?: true;
  /** Only if it is unfinished: how long ago it began. For files, that is counted up to their latest record. */
  age?: number;
}

/** Chooses traces. A trace must meet every condition given. */
export interface TraceQuery {
  /**
   * Words. Each is part of a span name, agent, service, error type or log record, the start of the trace id, or a call
   * id.
   */
  text?: string;
  /** Part of an agent's id or type. */
  agent?: string;
  /** Part of a span's name, such as `Counter/add`. */
  action?: string;
  /** A whole call id. */
  call?: string;
  /** Only traces with a failed span. */
  failed?: boolean;
  /** Only traces whose root has not ended. */
  unfinished?: boolean;
  /** Here and in `order`, an unfinished trace counts with its age. */
  minDuration?: number;
  /** By start (`"newest"`, the default, or `"oldest"`) or by duration. */
  order?: "newest" | "oldest" | "slowest";
  /** The most to give. No limit by default. */
  limit?: number;
}

/** A trace with its spans in a tree, its log records in order and its clocks aligned. */
export interface Trace extends TraceSummary {
  processes: TraceProcess[];
  /** Depth first: each span is followed by its descendants, and siblings are in order of start. */
  spans: TraceSpan[];
  logs: TraceLog[];
}

/** A process that took part in a trace. One that holds several services is listed once for each. */
export interface TraceProcess {
  /** A short name, unique within the trace. */
  label: string;
  service: string;
  host?: string;
  pid?: number;
  instance?: string;
  /** The attributes of its resource, other than the four above. */
  resource?: Record<string, Value>;
  /** What was added to this process's times to correct its clock. */
  skew: number;
}

/** A span of an assembled trace. */
export interface TraceSpan {
  id: string;
  parentId?: string;
  depth: number;
  name: string;
  kind: "internal" | "server" | "client" | "producer" | "consumer";
  /** An index into `Trace.processes`, or -1 where it is not known. */
  process: number;
  /** Since the start of the trace. */
  start: number;
  duration: number;
  /**
   * `"lost"` and `"open"` spans never arrived, and are inferred from what names them. The process of a lost one died.
   * An open one may still be running. Their times are the least that the evidence allows.
   */
  status: "ok" | "error" | "lost" | "open";
  error?: { type?: string; message: string };
  attributes: Record<string, Value>;
  events: { name: string; time: number; attributes: Record<string, Value> }[];
  links: { traceId: string; spanId: string }[];
  /** On the caller's span of a call: the id of the span that served it, and where the time went. */
  call?: {
    serverId: string;
    transit: number;
    /** Only a call that had to start its keyed agent has this. */
    start?: number;
    mailbox: number;
    queue: number;
    action: number;
    commit: number;
  };
  /** The stretches, as start and end, during which this span itself was on the critical path. */
  critical: [number, number][];
}

/** A log record. */
export interface TraceLog {
  /** Since the start of the trace. For a record outside any trace, since the Unix epoch. */
  time: number;
  level: "trace" | "debug" | "info" | "warn" | "error" | "fatal";
  /** OpenTelemetry's number, from 1 to 24, and the logger's own name for it. */
  severityNumber?: number;
  severityText?: string;
  eventName?: string;
  /** The name of the logger. */
  scope?: string;
  message: string;
  /** Only in the results of a search, where records of many traces come together. */
  traceId?: string;
  spanId?: string;
  /** An index into `processes`. */
  process: number;
  attributes: Record<string, Value>;
}

/** Log records that belong to no trace. */
export interface LooseLogs {
  processes: TraceProcess[];
  /** The latest ones, oldest first. */
  logs: TraceLog[];
  /** How many are held in all. */
  total: number;
}

/** The answer to the viewer's request for a list. */
export interface TraceList {
  traces: TraceSummary[];
  matching: number;
  held: { traces: number; spans: number; logs: number; looseLogs: number; droppedTraces: number };
}

/** Which agent types call which, over some traces. */
export interface AgentMap {
  traces: number;
  /** The time from the first call to the end of the last. */
  window: number;
  nodes: { id: string; name: string; kind: "agent" | "client"; instances: number; trouble?: "failing" | "stuck" }[];
  edges: {
    from: string;
    to: string;
    actions: string[];
    /** The calls that have ended. */
    calls: number;
    errors: number;
    p50: number;
    p95: number;
    /** How many calls have been open for long, if any have. */
    waiting?: number;
  }[];
}

/** How one action is doing. */
export interface ActionFigures {
  /** `Type/action`. */
  name: string;
  source: "hosts" | "traces";
  calls: number;
  /** Calls a second. */
  rate: number;
  errors: number;
  /** Of the time at the agent, its mailbox included. */
  p50: number;
  p99: number;
  /** The mean of each part of a call's time. `nested` is the wait for calls that the action made. */
  split: Record<"transit" | "mailbox" | "queue" | "own" | "nested" | "commit", number>;
}

/** One call in a latency plot. */
export interface LatencyPoint {
  traceId: string;
  spanId: string;
  /** Since the Unix epoch. */
  time: number;
  /** Its time at the agent. */
  ms: number;
  failed: boolean;
}

/** The answer to the viewer's request for the actions. */
export interface ActionTable {
  /** How many traces were read. */
  traces: number;
  actions: ActionFigures[];
  /** The action that `points` are of. It is left out if there are no actions. */
  plotted?: string;
  points: LatencyPoint[];
}

/** The outermost work that an agent has open in a trace, as the agent itself reports it. */
export interface OpenRoot {
  traceId: string;
  name: string;
  /** Since the Unix epoch. */
  start: number;
}
